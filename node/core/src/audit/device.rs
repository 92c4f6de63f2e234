//! A device as the operator gives it, and what its options mean.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{duration, flags};

const LONGEST_PATH: usize = 256;
const DEFAULT_PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_PATIENCE: Duration = Duration::from_secs(30);
/// By their codes. Syslog gives the four before `local0` no portable names.
const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv", "ftp", "", "", "",
    "", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7",
];
const SEVERITY_INFO: usize = 6;

/// Stored, and shown by `sys/audit`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    /// Ends in a slash.
    pub(super) path: String,
    #[serde(rename = "type")]
    kind: String,
    description: String,
    options: BTreeMap<String, String>,
    pub(super) local: bool,
}

#[derive(Clone)]
pub(super) struct Options {
    pub target: Target,
    pub log_raw: bool,
    pub hmac_accessor: bool,
    pub elide_list_responses: bool,
    pub skip_test: bool,
    pub prefix: String,
    /// How long an entry may wait before the device counts as blocked.
    pub patience: Duration,
}

#[derive(Clone)]
pub(super) enum Target {
    /// Without a mode, that of an existing file is left alone.
    File {
        path: PathBuf,
        mode: Option<u32>,
    },
    Stdout,
    Stderr,
    Discard,
    Tcp(String),
    Udp(String),
    UnixStream(PathBuf),
    UnixDatagram(PathBuf),
    /// Without a socket, the system's own.
    Syslog {
        socket: Option<PathBuf>,
        priority: usize,
        tag: String,
    },
    /// Another release enabled it, with options that this one refuses.
    Unusable(String),
}

impl Device {
    /// Also returns a warning about options that mean nothing.
    pub fn new(
        path: &str,
        kind: &str,
        description: String,
        options: BTreeMap<String, String>,
        local: bool,
    ) -> Result<(Self, Option<String>), String> {
        let path = full_path(path);
        if path == "/" || path.len() > LONGEST_PATH || path.contains(char::is_control) {
            return Err(format!("an audit device needs a path of at most {LONGEST_PATH} printable characters"));
        }
        let device = Self { path, kind: kind.into(), description, options, local };
        let mut unread = Unread::of(&device);
        unread.options(kind)?;
        let unknown = unread.0.into_keys().collect::<Vec<_>>().join(" ");
        let warning = format!("A {kind} audit device has no use for these options: [{unknown}]");
        Ok((device, (!unknown.is_empty()).then_some(warning)))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.path.starts_with(&other.path) || other.path.starts_with(&self.path)
    }

    pub(super) fn options(&self) -> Options {
        Unread::of(self).options(&self.kind).unwrap_or_else(|problem| Options::usual(Target::Unusable(problem)))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.path, self.kind)
    }
}

pub(super) fn full_path(path: &str) -> String {
    format!("{}/", path.trim_matches('/'))
}

impl Options {
    fn usual(target: Target) -> Self {
        Self {
            target,
            log_raw: false,
            hmac_accessor: true,
            elide_list_responses: false,
            skip_test: false,
            prefix: String::new(),
            patience: DEFAULT_PATIENCE,
        }
    }
}

impl Target {
    /// The file or socket that the operator chose.
    pub fn place(&self) -> Option<&Path> {
        match self {
            Self::File { path, .. } | Self::UnixStream(path) | Self::UnixDatagram(path) => Some(path),
            Self::Syslog { socket, .. } => socket.as_deref(),
            _ => None,
        }
    }

    pub fn longest_line(&self) -> usize {
        match self {
            // What one UDP datagram holds.
            Self::Udp(_) | Self::UnixDatagram(_) | Self::Syslog { .. } => 65_507,
            _ => usize::MAX,
        }
    }
}

/// The options that nothing has asked for yet. One that is empty counts as absent.
struct Unread<'d>(BTreeMap<&'d str, &'d str>);

impl<'d> Unread<'d> {
    fn of(device: &'d Device) -> Self {
        let given = device.options.iter().filter(|(_, value)| !value.is_empty());
        Self(given.map(|(name, value)| (name.as_str(), value.as_str())).collect())
    }

    fn take<T>(
        &mut self,
        name: &str,
        must: &str,
        parse: impl FnOnce(&'d str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.0.remove(name).map(|text| parse(text).ok_or_else(|| format!("the option {name} must {must}"))).transpose()
    }

    fn flag(&mut self, name: &str, default: bool) -> Result<bool, String> {
        Ok(self.take(name, "be true or false", flags::parse_bool)?.unwrap_or(default))
    }

    fn options(&mut self, kind: &str) -> Result<Options, String> {
        let usual = Options::usual(match kind {
            "file" => self.file()?,
            "socket" => self.socket()?,
            "syslog" => self.syslog()?,
            _ => return Err("unknown backend type: an audit device is a file, a socket or syslog".into()),
        });
        self.take("format", "be json", |format| format.eq_ignore_ascii_case("json").then_some(()))?;
        let is_fallback = self.flag("fallback", false)?.then_some("fallback");
        if let Some(name) = ["filter", "exclude"].into_iter().find(|name| self.0.contains_key(name)).or(is_fallback) {
            return Err(format!("the option {name} is not supported: every device gets every entry, whole"));
        }
        let patience = self.take("write_timeout", "be a duration of at most 30s", |text| {
            let given = duration::parse(text).ok().filter(|given| *given <= LONGEST_PATIENCE)?;
            Some(if given.is_zero() { LONGEST_PATIENCE } else { given })
        })?;
        let prefix = self.take("prefix", "be printable", |text| (!text.contains(char::is_control)).then_some(text))?;
        Ok(Options {
            log_raw: self.flag("log_raw", usual.log_raw)?,
            hmac_accessor: self.flag("hmac_accessor", usual.hmac_accessor)?,
            elide_list_responses: self.flag("elide_list_responses", usual.elide_list_responses)?,
            skip_test: self.flag("skip_test", usual.skip_test)?,
            prefix: prefix.unwrap_or_default().into(),
            patience: patience.unwrap_or(usual.patience),
            ..usual
        })
    }

    fn file(&mut self) -> Result<Target, String> {
        let path = self.0.remove("file_path").or_else(|| self.0.remove("path"));
        let path = path.ok_or("the option file_path is required")?;
        let mode = self.take("mode", "be octal, such as 0640, and not executable", |text| {
            u32::from_str_radix(text, 8).ok().filter(|mode| mode & !0o666 == 0)
        })?;
        Ok(match path.to_ascii_lowercase().as_str() {
            "stdout" | "/dev/stdout" => Target::Stdout,
            "/dev/stderr" => Target::Stderr,
            "discard" | "/dev/null" => Target::Discard,
            _ => Target::File { path: path.into(), mode: Some(mode.unwrap_or(0o600)).filter(|mode| *mode != 0) },
        })
    }

    fn socket(&mut self) -> Result<Target, String> {
        let address = self.0.remove("address").ok_or("the option address is required")?;
        let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        Ok(match self.0.remove("socket_type").unwrap_or("tcp").to_ascii_lowercase().as_str() {
            "tcp" | "udp" if !has_port => return Err("the option address must be a host and a port".into()),
            "tcp" => Target::Tcp(address.into()),
            "udp" => Target::Udp(address.into()),
            "unix" => Target::UnixStream(address.into()),
            "unixgram" => Target::UnixDatagram(address.into()),
            _ => return Err("the option socket_type must be tcp, udp, unix or unixgram".into()),
        })
    }

    fn syslog(&mut self) -> Result<Target, String> {
        let facility = self.take("facility", "be one of syslog's, such as AUTH or LOCAL0", |name| {
            FACILITIES.iter().position(|known| known.eq_ignore_ascii_case(name))
        })?;
        let tag = self.take("tag", "be at most 32 letters, digits, dots, dashes and underscores", |tag| {
            let is_plain = tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
            (is_plain && tag.len() <= 32).then_some(tag)
        })?;
        Ok(Target::Syslog {
            socket: self.0.remove("address").map(PathBuf::from),
            priority: facility.unwrap_or(4) * 8 + SEVERITY_INFO,
            tag: tag.unwrap_or("vault").into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn device(kind: &str, options: &str) -> Result<(Device, Option<String>), String> {
        let pairs = options.split(' ').filter_map(|pair| pair.split_once('='));
        Device::new("/a/", kind, String::new(), pairs.map(|(name, value)| (name.into(), value.into())).collect(), false)
    }

    #[test]
    fn bad_options_are_refused_by_name() {
        for (kind, options, expected) in [
            ("http", "", "unknown backend type"),
            ("file", "file_path=", "file_path is required"),
            ("file", "path=a mode=0700", "mode must"),
            ("file", "path=a mode=4600", "mode must"),
            ("file", "path=a mode=rw", "mode must"),
            ("file", "path=a format=jsonx", "format must"),
            ("file", "path=a log_raw=perhaps", "log_raw must"),
            ("file", "path=a prefix=a\nb", "prefix must"),
            ("file", "path=a filter=x", "filter is not supported"),
            ("file", "path=a fallback=true", "fallback is not supported"),
            ("socket", "address=host", "host and a port"),
            ("socket", "address=a socket_type=ip", "socket_type must"),
            ("socket", "address=a:1 write_timeout=1h", "write_timeout must"),
            ("syslog", "facility=LOCAL8", "facility must"),
            ("syslog", "tag=a:b", "tag must"),
        ] {
            let problem = device(kind, options).err().unwrap_or_else(|| panic!("{options} was accepted"));
            assert!(problem.contains(expected), "{options}: {problem}");
        }
    }

    #[test]
    fn options_have_vaults_defaults_and_unknown_ones_are_named() {
        let (file, warning) = device("file", "path=a tag=b").unwrap();
        assert!(matches!(file.options().target, Target::File { mode: Some(0o600), .. }));
        assert!(file.path == "a/" && warning.unwrap().ends_with("[tag]"));
        let target = |kind, options| device(kind, options).unwrap().0.options().target;
        assert!(matches!(target("file", "file_path=a mode=0000"), Target::File { mode: None, .. }));
        assert!(matches!(target("syslog", ""), Target::Syslog { socket: None, priority: 38, tag } if tag == "vault"));
        assert!(matches!(target("syslog", "facility=local7"), Target::Syslog { priority: 190, .. }));
    }
}
