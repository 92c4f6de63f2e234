//! Real GnuPG, in a home of its own.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::harness::*;

pub struct Gnupg(Scratch);

impl Gnupg {
    pub fn create() -> Self {
        Self(Scratch::create())
    }

    fn command(&self, program: &str) -> std::process::Command {
        let mut command = command(program);
        command.env("GNUPGHOME", self.0.path()).current_dir(self.0.path());
        command
    }

    pub async fn run(&self, line: &str) -> String {
        let mut gpg = self.command("gpg");
        gpg.args(["--batch", "--yes", "--quiet", "--pinentry-mode=loopback", "--passphrase="]).args(line.split(' '));
        run(gpg).await.ok()
    }

    /// `kind` is what `--quick-generate-key` takes after the name. Returns the key in base64.
    pub async fn generate(&self, name: &str, kind: &str) -> String {
        self.run(&format!("--quick-generate-key {name} {kind}")).await;
        self.export(name).await
    }

    pub async fn export(&self, name: &str) -> String {
        self.run(&format!("--output key --export {name}")).await;
        STANDARD.encode(std::fs::read(self.0.join("key")).unwrap())
    }

    pub async fn fingerprint(&self, name: &str) -> String {
        let listing = self.run(&format!("--with-colons --list-keys {name}")).await;
        listing.lines().find_map(|line| line.strip_prefix("fpr")).unwrap().trim_matches(':').to_lowercase()
    }

    /// Imports the certificate that GnuPG prepares for every new key.
    pub async fn revoke(&self, name: &str) {
        let file = format!("openpgp-revocs.d/{}.rev", self.fingerprint(name).await.to_uppercase());
        self.0.write("revocation", std::fs::read_to_string(self.0.join(&file)).unwrap().replace(":-----", "-----"));
        self.run("--import revocation").await;
    }

    pub async fn decrypt(&self, base64: &Value) -> String {
        self.0.write("message", STANDARD.decode(base64.as_str().unwrap()).unwrap());
        self.run("--decrypt message").await
    }
}

impl Drop for Gnupg {
    fn drop(&mut self) {
        drop(self.command("gpgconf").args(["--kill", "gpg-agent"]).output());
    }
}
