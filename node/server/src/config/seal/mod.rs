//! The `seal` stanzas, and `VAULT_SEAL_TYPE`.

mod awskms;
mod pkcs11;
mod providers;
mod stanza;
#[cfg(test)]
mod tests;

use stanza::Stanza;
use strongroom_common::hcl::{self, Block, Document};
use strongroom_core::kms::SealSetting;

use super::unsupported;
use crate::Error;

const SHAMIR: &str = "shamir";
const SUPPORTED: &str = "use awskms, pkcs11, static or transit, or shamir for key shares";

type Variables<'e> = &'e dyn Fn(&str) -> Option<String>;

/// Stanzas from all files add up: one seal in use, and one that is being left.
pub(super) fn read(
    documents: &[Document],
    variables: Variables,
    warnings: &mut Vec<String>,
) -> Result<Vec<SealSetting>, Error> {
    let (mut enabled, mut disabled) = (None, None);
    for document in documents {
        for (kind, block) in document.root().labelled("seal")? {
            let kind = kind.to_ascii_lowercase();
            if !is_supported(&kind) {
                return Err(block.error(format!("seal {kind:?} is not supported: {SUPPORTED}")).into());
            }
            unsupported::check(&block, &unsupported::SEAL, warnings)?;
            let (place, state) =
                if is_disabled(&block)? { (&mut disabled, "disabled") } else { (&mut enabled, "enabled") };
            if place.replace((kind, Some(block.clone()))).is_some() {
                let advice = "to migrate, give the old seal disabled = true and leave the new one enabled";
                return Err(block.error(format!("only one seal can be {state}; {advice}")).into());
            }
        }
    }
    if let Some((name, kind)) = stanza::variable(variables, "VAULT_SEAL_TYPE") {
        let kind = kind.trim().to_ascii_lowercase();
        let refuse = |problem| Err(Error::Config(format!("the environment variable {name} {problem}")));
        match &enabled {
            _ if !is_supported(&kind) => {
                return refuse(format!("asks for {kind:?}, which is not supported: {SUPPORTED}"));
            }
            Some((other, _)) if *other != kind => {
                return refuse(format!("asks for {kind:?}, but a file has seal {other:?}"));
            }
            Some(_) => {}
            None => enabled = Some((kind, None)),
        }
    }

    let new_kind = enabled.as_ref().map(|(kind, _)| kind.clone());
    let mut seals = Vec::new();
    for (chosen, disabled) in [(enabled, false), (disabled, true)] {
        let Some((kind, block)) = chosen else { continue };
        let Some(provider) = providers::named(&kind) else { continue };
        // Between two seals of one kind, the variables describe the new one.
        let file_wins = disabled && new_kind.as_ref() == Some(&kind);
        let kms = provider(&mut Stanza { kind: &kind, block, variables, file_wins, warnings })?;
        seals.push(SealSetting { kms, disabled });
    }
    Ok(seals)
}

fn is_supported(kind: &str) -> bool {
    kind == SHAMIR || providers::named(kind).is_some()
}

fn is_disabled(block: &Block) -> Result<bool, hcl::Error> {
    Ok(super::text(block, "disabled")?.is_some() && block.require("disabled")?)
}
