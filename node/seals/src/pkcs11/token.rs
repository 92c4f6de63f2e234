//! Loads a PKCS#11 library, finds the token and logs in.

use std::collections::btree_map::{BTreeMap, Entry};
use std::path::PathBuf;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use strongroom_core::kms::KmsError;
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use super::{Token, failure};
use crate::secret::blocking;

/// A library's state and its logins belong to the process, so calls take turns, even those of two seals. None is ever
/// unloaded, since it may have threads of its own.
static LIBRARIES: Mutex<BTreeMap<PathBuf, Library>> = Mutex::const_new(BTreeMap::new());

struct Library {
    calls: Pkcs11,
    /// A token locks itself after a few wrong PINs, and a sealed node keeps trying.
    refused_pins: Vec<(Slot, Zeroizing<String>)>,
}

/// The turn is taken before the thread, so an HSM that hangs holds only one.
pub(super) async fn with_session<T: Send + 'static>(
    token: Token,
    pin: Zeroizing<String>,
    work: impl FnOnce(&Session) -> Result<T, KmsError> + Send + 'static,
) -> Result<T, KmsError> {
    let mut libraries = LIBRARIES.lock().await;
    let call = move || {
        let library = load(&mut libraries, &token)?;
        let result = library.log_in(&token, pin).and_then(|session| work(&session));
        if result.as_ref().is_err_and(|error| *error != KmsError::WrongKey) {
            // Starting afresh is how many libraries reconnect, or notice a new token.
            let _ = library.calls.clone().finalize();
        }
        result
    };
    blocking(call).await?
}

fn load<'l>(libraries: &'l mut BTreeMap<PathBuf, Library>, token: &Token) -> Result<&'l mut Library, KmsError> {
    match libraries.entry(token.library.clone()) {
        Entry::Occupied(loaded) => Ok(loaded.into_mut()),
        Entry::Vacant(place) => {
            let unusable =
                |error| KmsError::Unreachable(format!("cannot load the library {:?}: {error}", token.library));
            Ok(place
                .insert(Library { calls: Pkcs11::new(&token.library).map_err(unusable)?, refused_pins: Vec::new() }))
        }
    }
}

impl Library {
    /// Closing the session, which is the only one, logs out.
    fn log_in(&mut self, token: &Token, pin: Zeroizing<String>) -> Result<Session, KmsError> {
        match self.calls.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            Err(error) => return Err(failure(error)),
        }
        let attempt = (self.slot_of(token)?, pin);
        let wrong_pin = || {
            KmsError::Refused(
                "the HSM's pin is wrong; it is not tried again before a restart, lest the token lock".into(),
            )
        };
        if self.refused_pins.contains(&attempt) {
            return Err(wrong_pin());
        }
        let session = self.calls.open_ro_session(attempt.0).map_err(failure)?;
        match session.login(UserType::User, Some(&AuthPin::from(attempt.1.as_str()))) {
            Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(session),
            Err(Error::Pkcs11(RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange, _)) => {
                self.refused_pins.push(attempt);
                Err(wrong_pin())
            }
            Err(error) => Err(failure(error)),
        }
    }

    fn slot_of(&self, token: &Token) -> Result<Slot, KmsError> {
        let fits = |wanted: &Option<String>, seen: &str| wanted.as_ref().is_none_or(|wanted| wanted == seen);
        let mut slots = self.calls.get_slots_with_token().map_err(failure)?;
        slots.retain(|&slot| {
            token.slot.is_none_or(|id| id == slot.id())
                && self
                    .calls
                    .get_token_info(slot)
                    .is_ok_and(|info| fits(&token.label, info.label()) && fits(&token.serial, info.serial_number()))
        });
        let wanted = [
            token.slot.map(|slot| format!("slot {slot}")),
            token.label.as_ref().map(|label| format!("token_label {label:?}")),
            token.serial.as_ref().map(|serial| format!("serial {serial:?}")),
        ];
        let wanted = wanted.into_iter().flatten().collect::<Vec<_>>().join(" and ");
        match slots[..] {
            [slot] => Ok(slot),
            [] => Err(KmsError::Unreachable(format!("the HSM has no token with {wanted}"))),
            _ => Err(KmsError::Refused(format!("the HSM has several tokens with {wanted}; give slot or serial"))),
        }
    }
}
