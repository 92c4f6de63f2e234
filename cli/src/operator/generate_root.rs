//! `strongroom operator generate-root -decode`: the one step of that ceremony which needs no server.

use strongroom_common::flags::{Flag, Parsed};
use strongroom_common::otp;

use crate::{Command, Result, print};

pub const COMMAND: Command = Command {
    name: "operator generate-root",
    summary: "Decode a generated root or recovery token",
    description: "Takes the one-time pad off a token from sys/generate-root, and prints the token.

  strongroom operator generate-root -decode=ENCODED_TOKEN -otp=OTP

For the other steps of the ceremony, use `bao` or `vault`.",
    flags: &[
        Flag::value("decode", "ENCODED_TOKEN", "What the last share was answered with, or - for standard input."),
        Flag::value("otp", "OTP", "The one-time pad that the attempt was begun with."),
        Flag::value("address", "URL", "Accepted as in Vault. Decoding calls no server."),
        Flag::switch("tls-skip-verify", "Accepted as in Vault. Decoding calls no server."),
    ],
    run,
};

fn run(flags: &Parsed) -> Result<()> {
    let (Some(encoded), Some(pad)) = (flags.value("decode"), flags.value("otp")) else {
        return Err("give -decode and -otp; for the other steps of the ceremony, use `bao` or `vault`".into());
    };
    let encoded = if encoded == "-" { std::io::read_to_string(std::io::stdin())? } else { encoded.into() };
    print(&format!("{}\n", otp::decode(&encoded, pad)?));
    Ok(())
}
