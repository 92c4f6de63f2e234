//! moto's server, which stands in for AWS. It checks signatures and IAM policies, except those of the test itself.

use std::net::SocketAddr;

use super::{Variables, variables};
use crate::harness::*;

pub const REGION: &str = "eu-west-1";
const USE_KEYS: &str = r#"["kms:Encrypt", "kms:Decrypt"]"#;

pub struct Moto {
    pub address: SocketAddr,
    pub folder: Scratch,
    http: reqwest::Client,
    _server: Process,
}

pub struct Keys {
    pub id: String,
    pub secret: String,
}

impl Moto {
    pub async fn start() -> Self {
        let (folder, address) = (Scratch::create(), SocketAddr::from(([127, 0, 0, 1], free_port())));
        let mut server = command(fetched("scripts/fetch-moto"));
        server.args(["-m", "moto.server", "-H", "127.0.0.1", "-p", &address.port().to_string()]);
        server.env("HOME", folder.path()).env("AWS_EC2_METADATA_DISABLED", "true");
        let server = Process::spawn(server, folder.join("moto.log"));
        server.wait_for_port(address).await;
        let http = strongroom_common::tls::ClientTls::default().http_client().unwrap();
        Self { address, folder, http, _server: server }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Keep a node away from the real AWS, and from the developer's own files.
    pub fn variables(&self, more: &[(&str, &str)]) -> Variables {
        let (url, home) = (self.url(), self.folder.path().to_str().unwrap());
        let fence = [
            ("HOME", home),
            ("AWS_ENDPOINT_URL", &url),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &url),
        ];
        variables(&[&fence, more].concat())
    }

    pub async fn check_callers(&self, checks: bool) {
        let unchecked_calls = if checks { "0" } else { "inf" };
        let request = self.http.post(format!("{}/moto-api/reset-auth", self.url())).body(unchecked_calls);
        request.send().await.unwrap().error_for_status().unwrap();
    }

    async fn call(
        &self,
        service: &str,
        fill: impl FnOnce(reqwest::RequestBuilder) -> reqwest::RequestBuilder,
    ) -> String {
        // moto routes by the signature's scope.
        let scope = format!("AWS4-HMAC-SHA256 Credential=test/20250101/{REGION}/{service}/aws4_request, Signature=0");
        self.check_callers(false).await;
        let reply = fill(self.http.post(self.url()).header("Authorization", scope)).send().await.unwrap();
        let (status, text) = (reply.status(), reply.text().await.unwrap());
        assert!(status.is_success(), "{text}");
        self.check_callers(true).await;
        text
    }

    pub async fn kms(&self, action: &str, body: Value) -> Value {
        let fill = |request: reqwest::RequestBuilder| {
            let request = request.header("X-Amz-Target", format!("TrentService.{action}"));
            request.header("Content-Type", "application/x-amz-json-1.1").body(body.to_string())
        };
        serde_json::from_str(&self.call("kms", fill).await).unwrap_or_default()
    }

    /// For IAM and STS, which answer in XML.
    pub async fn query(&self, service: &str, action: &str, fields: &[(&str, &str)]) -> String {
        let form = reqwest::Url::parse_with_params(&self.url(), [&[("Action", action)], fields].concat()).unwrap();
        let body = form.query().unwrap().to_owned();
        self.call(service, |request| request.header("Content-Type", "application/x-www-form-urlencoded").body(body))
            .await
    }

    /// Returns its ID and its ARN.
    pub async fn create_key(&self) -> [String; 2] {
        let made = self.kms("CreateKey", json!({})).await;
        ["KeyId", "Arn"].map(|field| made["KeyMetadata"][field].as_str().unwrap().into())
    }

    /// A user who may encrypt and decrypt, and nothing else.
    pub async fn create_sealer(&self) -> Keys {
        self.create_user("sealer", USE_KEYS).await
    }

    /// `actions` is JSON.
    pub async fn create_user(&self, name: &str, actions: &str) -> Keys {
        let user = ("UserName", name);
        self.query("iam", "CreateUser", &[user]).await;
        self.query("iam", "PutUserPolicy", &[user, ("PolicyName", "p"), ("PolicyDocument", &allow(actions))]).await;
        let made = self.query("iam", "CreateAccessKey", &[user]).await;
        Keys { id: element(&made, "AccessKeyId"), secret: element(&made, "SecretAccessKey") }
    }

    /// Returns the ARN of a role that may encrypt and decrypt, and that anyone may assume.
    pub async fn create_role(&self) -> String {
        let trust = json!({
            "Version": "2012-10-17",
            "Statement": [{"Effect": "Allow", "Principal": {"AWS": "*"}, "Action": "sts:AssumeRole"}],
        });
        let role = ("RoleName", "sealer");
        let made = self.query("iam", "CreateRole", &[role, ("AssumeRolePolicyDocument", &trust.to_string())]).await;
        self.query("iam", "PutRolePolicy", &[role, ("PolicyName", "p"), ("PolicyDocument", &allow(USE_KEYS))]).await;
        element(&made, "Arn")
    }
}

fn allow(actions: &str) -> String {
    format!(
        r#"{{"Version": "2012-10-17", "Statement": [{{"Effect": "Allow", "Action": {actions}, "Resource": "*"}}]}}"#
    )
}

pub fn element(xml: &str, name: &str) -> String {
    xml.split_once(&format!("<{name}>")).unwrap().1.split_once('<').unwrap().0.into()
}
