//! `seal "awskms"`. AWS's own variables and files are read at each call, not here.

use strongroom_seals::awskms::{Account, Keys, Role, Settings};

use super::providers::Made;
use super::stanza::{Setting, Stanza, key};
use crate::Error;
use crate::config::address;

const KEY: Setting = key("kms_key_id").overridden_by(&["VAULT_AWSKMS_SEAL_KEY_ID", "AWSKMS_WRAPPER_KEY_ID"]);

pub(super) fn read(stanza: &mut Stanza) -> Made {
    const ADVICE: &str = "give the URL as endpoint, and that of STS as AWS_ENDPOINT_URL_STS";
    stanza.ignore(key("use_fips_endpoint").or(&["AWS_USE_FIPS_ENDPOINT"]), ADVICE)?;
    stanza.ignore(key("use_dualstack_endpoint").or(&["AWS_USE_DUALSTACK_ENDPOINT"]), ADVICE)?;
    let endpoint = |text: &str| match text.contains("://") {
        true => address::api_url(text),
        false => address::api_url(&format!("https://{text}")),
    };
    let settings = Settings {
        key: stanza.require(KEY, stanza.text(KEY)?)?,
        endpoint: stanza.get(key("endpoint").overridden_by(&["AWS_KMS_ENDPOINT"]), endpoint)?,
        keys: keys(stanza)?,
        account: Account {
            region: stanza.text(key("region"))?,
            credentials_file: stanza.text(key("shared_creds_filename"))?,
            profile: stanza.text(key("shared_creds_profile"))?,
            role: role(stanza)?,
        },
    };
    Ok(settings.into_kms())
}

fn keys(stanza: &Stanza) -> Result<Option<Keys>, Error> {
    let [access_key, secret_key, token] =
        ["access_key", "secret_key", "session_token"].map(|name| stanza.secret(key(name)));
    match (access_key?, secret_key?, token?) {
        (Some(access_key), Some(secret_key), session_token) => Ok(Some(Keys { access_key, secret_key, session_token })),
        (None, None, None) => Ok(None),
        _ => Err(stanza.error(r#"needs "access_key" and "secret_key" together"#)),
    }
}

fn role(stanza: &Stanza) -> Result<Option<Role>, Error> {
    const ARN: Setting = key("role_arn");
    let session_name = stanza.text(key("role_session_name"))?;
    let web_identity_token_file = stanza.text(key("web_identity_token_file"))?;
    if !stanza.has(ARN)? && session_name.is_none() && web_identity_token_file.is_none() {
        return Ok(None);
    }
    let arn = stanza.require(ARN, stanza.text(ARN)?)?;
    Ok(Some(Role { arn, session_name, external_id: None, web_identity_token_file }))
}
