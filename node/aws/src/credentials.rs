//! The chain of places that credentials come from.
//!
//! reqsign's own chain passes over a source that fails, which would hide the cause and might act as another identity.
//! Here the first source that is configured decides.

use std::time::Duration;

use reqsign_aws_v4::{
    AssumeRoleCredentialProvider, AssumeRoleWithWebIdentityCredentialProvider, Credential, ECSCredentialProvider,
    EnvCredentialProvider, IMDSv2CredentialProvider, ProcessCredentialProvider, Profile, RequestSigner, SharedConfig,
    StaticCredentialProvider,
};
use reqsign_core::{Context, ProvideCredential, Signer};
use zeroize::Zeroizing;

use crate::Error;

const SESSION_NAME: &str = "strongroom";
const MOST_SOURCE_PROFILES: usize = 5;
/// Outside EC2 nothing answers at the address.
const METADATA_PATIENCE: Duration = Duration::from_secs(3);

/// Has no `Debug`.
pub struct Keys {
    pub access_key: Zeroizing<String>,
    pub secret_key: Zeroizing<String>,
    pub session_token: Option<Zeroizing<String>>,
}

#[derive(Clone)]
pub struct Role {
    pub arn: String,
    pub session_name: Option<String>,
    pub external_id: Option<String>,
    /// Without it, the role is assumed with the credentials that the chain finds.
    pub web_identity_token_file: Option<String>,
}

pub(crate) struct Chain<'a> {
    pub context: &'a Context,
    pub files: &'a SharedConfig,
    pub region: &'a str,
    pub sts_endpoint: &'a str,
}

type Found = Result<Option<Credential>, Error>;

impl Chain<'_> {
    /// A profile that `is_named` must have credentials, unless something earlier has.
    pub async fn find(
        &self,
        keys: Option<Keys>,
        profile: &Profile,
        is_named: bool,
        role: Option<&Role>,
    ) -> Result<Credential, Error> {
        let found = match role {
            Some(role @ Role { web_identity_token_file: Some(file), .. }) => self.web_identity(role, file).await?,
            Some(role) => self.assume(role, self.first(keys, profile, is_named).await?).await?,
            None => self.first(keys, profile, is_named).await?,
        };
        let places = "the settings, the environment, the shared files, the container or the instance's metadata";
        found.ok_or_else(|| Error::Refused(format!("there are no AWS credentials in {places}")))
    }

    async fn first(&self, keys: Option<Keys>, profile: &Profile, is_named: bool) -> Found {
        if let Some(Keys { access_key, secret_key, session_token }) = keys {
            return Ok(Some(lasting(&access_key, &secret_key, session_token.as_ref().map(|token| token.as_str()))));
        }
        if let Some(found) = self.environment().await? {
            return Ok(Some(found));
        }
        if let Some(found) = self.profile(profile, MOST_SOURCE_PROFILES).await? {
            return Ok(Some(found));
        }
        if is_named {
            return Err(about(profile, "is not in the shared files, or has no credentials"));
        }
        if let Some(file) = self.context.env_var("AWS_WEB_IDENTITY_TOKEN_FILE") {
            let alone = || Error::Refused("AWS_WEB_IDENTITY_TOKEN_FILE is set, but AWS_ROLE_ARN is not".into());
            let arn = self.context.env_var("AWS_ROLE_ARN").ok_or_else(alone)?;
            let session_name = self.context.env_var("AWS_ROLE_SESSION_NAME");
            let role = Role { arn, session_name, external_id: None, web_identity_token_file: None };
            return self.web_identity(&role, &file).await;
        }
        match self.container().await? {
            Some(found) => Ok(Some(found)),
            None => self.instance().await,
        }
    }

    async fn environment(&self) -> Found {
        let is_set = |name| self.context.env_var(name).is_some();
        if is_set("AWS_ACCESS_KEY_ID") != is_set("AWS_SECRET_ACCESS_KEY") {
            return Err(Error::Refused("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY must be set together".into()));
        }
        self.ask("the environment", EnvCredentialProvider::new(), None).await
    }

    async fn profile(&self, profile: &Profile, hops_left: usize) -> Found {
        let owned = |key| profile.get(key).map(str::to_owned);
        let Some(arn) = owned("role_arn") else { return self.profile_without_role(profile).await };
        let (session_name, external_id) = (owned("role_session_name"), owned("external_id"));
        let role = Role { arn, session_name, external_id, web_identity_token_file: None };
        if let Some(file) = profile.get("web_identity_token_file") {
            return self.web_identity(&role, file).await;
        }
        let source = match (profile.get("source_profile"), profile.get("credential_source")) {
            (Some(name), None) if name == profile.name() => self.profile_without_role(profile).await?,
            (Some(_), None) if hops_left == 0 => return Err(about(profile, "is in a loop of source_profile")),
            (Some(name), None) => {
                let source = load(self.context, &self.files.clone().with_profile(name)).await?;
                Box::pin(self.profile(&source, hops_left - 1)).await?
            }
            (None, Some("Environment")) => self.environment().await?,
            (None, Some("EcsContainer")) => self.container().await?,
            (None, Some("Ec2InstanceMetadata")) => self.instance().await?,
            _ => return Err(about(profile, "needs one valid source_profile or credential_source for its role_arn")),
        };
        self.assume(&role, Some(source.ok_or_else(|| about(profile, "has a source without credentials"))?)).await
    }

    async fn profile_without_role(&self, profile: &Profile) -> Found {
        match (profile.get("aws_access_key_id"), profile.get("aws_secret_access_key")) {
            (Some(id), Some(secret)) => return Ok(Some(lasting(id, secret, profile.get("aws_session_token")))),
            (None, None) => {}
            _ => return Err(about(profile, "needs aws_access_key_id and aws_secret_access_key together")),
        }
        if let Some(command) = profile.get("credential_process") {
            let printed = ProcessCredentialProvider::new().with_command(command).provide_credential(self.context).await;
            // The library's message would quote what the program printed.
            return printed.map_err(|_| about(profile, "has a credential_process that failed or gave no credentials"));
        }
        match profile.get("sso_session").or(profile.get("sso_start_url")) {
            Some(_) => Err(about(profile, "uses single sign-on, which is not supported")),
            None => Ok(None),
        }
    }

    async fn web_identity(&self, role: &Role, token_file: &str) -> Found {
        let provider = AssumeRoleWithWebIdentityCredentialProvider::with_config(role.arn.clone(), token_file.into())
            .with_role_session_name(role.session_name.as_deref().unwrap_or(SESSION_NAME).into())
            .with_sts_endpoint(self.sts_endpoint);
        self.ask(&format!("the web identity for {}", role.arn), provider, None).await
    }

    async fn assume(&self, role: &Role, source: Option<Credential>) -> Found {
        let Some(source) = source else { return Ok(None) };
        let token = source.session_token.as_deref();
        let mut keys = StaticCredentialProvider::new(&source.access_key_id, &source.secret_access_key);
        if let Some(token) = token {
            keys = keys.with_session_token(token);
        }
        let signer = Signer::new(self.context.clone(), keys, RequestSigner::new("sts", self.region));
        let mut provider = AssumeRoleCredentialProvider::new(role.arn.clone(), signer)
            .with_role_session_name(role.session_name.as_deref().unwrap_or(SESSION_NAME).into())
            .with_region(self.region.into())
            .with_sts_endpoint(self.sts_endpoint);
        if let Some(id) = &role.external_id {
            provider = provider.with_external_id(id.clone());
        }
        self.ask(&format!("the role {}", role.arn), provider, token).await
    }

    async fn container(&self) -> Found {
        let token = self.context.env_var("AWS_CONTAINER_AUTHORIZATION_TOKEN");
        self.ask("the container", ECSCredentialProvider::new(), token.as_deref()).await
    }

    /// The library obeys `AWS_EC2_METADATA_DISABLED`.
    async fn instance(&self) -> Found {
        let asked = self.ask("the instance's metadata", IMDSv2CredentialProvider::new(), None);
        tokio::time::timeout(METADATA_PATIENCE, asked).await.unwrap_or_else(|_| {
            Err(Error::Unreachable("no AWS credentials are set, and the instance's metadata does not answer".into()))
        })
    }

    /// `sent` is a credential that the source might echo.
    async fn ask(
        &self,
        source: &str,
        provider: impl ProvideCredential<Credential = Credential>,
        sent: Option<&str>,
    ) -> Found {
        let failed = |error| Error::from_library(&format!("cannot get AWS credentials from {source}"), &error, sent);
        provider.provide_credential(self.context).await.map_err(failed)
    }
}

pub(crate) async fn load(context: &Context, files: &SharedConfig) -> Result<Profile, Error> {
    files.load(context).await.map_err(|error| Error::from_library("cannot use AWS's shared files", &error, None))
}

fn lasting(access_key: &str, secret_key: &str, session_token: Option<&str>) -> Credential {
    Credential {
        access_key_id: access_key.into(),
        secret_access_key: secret_key.into(),
        session_token: session_token.filter(|token| !token.is_empty()).map(Into::into),
        expires_in: None,
    }
}

fn about(profile: &Profile, problem: &str) -> Error {
    Error::Refused(format!("the AWS profile {:?} {problem}", profile.name()))
}
