//! A key, token or PIN from the configuration.

use std::io::Read;
use std::path::PathBuf;

use strongroom_common::text;
use strongroom_core::kms::KmsError;
use zeroize::Zeroizing;

use crate::envelope::Plain;

const MAX_FILE_BYTES: usize = 64 << 10;

/// Has no `Debug`.
#[derive(Clone)]
pub enum Secret {
    Text(Zeroizing<String>),
    /// Read when it is needed, so it may appear late or be replaced.
    File(PathBuf),
}

impl Secret {
    /// `name` is the setting, for the error.
    pub(crate) async fn bytes(&self, name: &str) -> Result<Plain, KmsError> {
        let path = match self {
            Self::Text(text) => return Ok(text.as_bytes().to_vec().into()),
            Self::File(path) => path,
        };
        let file = path.clone();
        let read = blocking(move || {
            let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_FILE_BYTES + 1));
            std::fs::File::open(file)?.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes).map(|_| bytes)
        });
        read.await?.map_err(|error| KmsError::Unreachable(format!("cannot read {name} from {path:?}: {error}")))
    }

    pub(crate) async fn text(&self, name: &str) -> Result<Zeroizing<String>, KmsError> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File(path) => line(&self.bytes(name).await?)
                .ok_or_else(|| KmsError::Refused(format!("{name} in {path:?} is not one line of text"))),
        }
    }
}

/// The one line that an editor or `echo` saved.
pub(crate) fn line(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let normal = text::normalise(bytes).ok()?;
    let line = str::from_utf8(&normal).ok()?.trim();
    (!line.is_empty() && !line.contains(char::is_control)).then(|| line.to_owned().into())
}

/// Keeps files and HSMs off the threads that serve requests.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, KmsError> {
    tokio::task::spawn_blocking(work).await.map_err(|_| KmsError::Unreachable("the call was cut short".into()))
}
