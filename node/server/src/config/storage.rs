//! The `storage` stanza.

use std::path::PathBuf;

use strongroom_common::hcl::{Block, Error};
use strongroom_common::tls::{self, ClientTls};
use strongroom_core::config::{
    DEFAULT_SNAPSHOT_THRESHOLD, DEFAULT_TRAILING_LOGS, JoinTarget, RaftConfig, StorageConfig,
};
use zeroize::Zeroizing;

use super::{address, parsed, positive, text, unsupported};

pub(crate) enum Storage {
    InMemory,
    Raft(Raft),
}

pub(crate) struct Raft {
    /// Empty until a file or the environment gives it.
    pub path: PathBuf,
    pub node_id: Option<String>,
    pub retry_join: Vec<Join>,
    pub non_voter: bool,
    pub performance_multiplier: u32,
    pub snapshot_threshold: u64,
    pub trailing_logs: u64,
}

#[derive(Clone)]
pub(crate) struct Join {
    pub api_addr: String,
    inline: ClientTls,
    ca_file: Option<PathBuf>,
    identity_files: Option<(PathBuf, PathBuf)>,
}

impl Storage {
    /// The file's one storage stanza, with its block.
    pub(super) fn read<'d>(root: &Block<'d>, warnings: &mut Vec<String>) -> Result<Option<(Self, Block<'d>)>, Error> {
        let mut stanzas = root.labelled("storage")?.into_iter().chain(root.labelled("backend")?);
        let Some((kind, block)) = stanzas.next() else { return Ok(None) };
        if let Some((_, second)) = stanzas.next() {
            return Err(second.error("there can be only one storage stanza"));
        }
        let storage = match kind.to_ascii_lowercase().as_str() {
            "inmem" => Self::InMemory,
            "raft" => Self::Raft(Raft::read(&block, warnings)?),
            _ => {
                return Err(block.error(format!(
                    "storage {kind:?} is not supported: Strongroom keeps its own data. Use storage \"raft\" {{ path = \
                     \"…\" }} with an empty folder, initialise it, and copy your secrets across through the API"
                )));
            }
        };
        Ok(Some((storage, block)))
    }

    pub(crate) fn for_core(&self) -> StorageConfig {
        let Self::Raft(raft) = self else { return StorageConfig::InMemory };
        let target = |join: Join| JoinTarget {
            api_addr: join.api_addr.clone(),
            tls: Box::new(move || join.tls().map_err(|error| error.to_string())),
        };
        StorageConfig::Raft(RaftConfig {
            path: raft.path.clone(),
            node_id: raft.node_id.clone(),
            retry_join: raft.retry_join.iter().cloned().map(target).collect(),
            non_voter: raft.non_voter,
            performance_multiplier: raft.performance_multiplier,
            snapshot_threshold: raft.snapshot_threshold,
            trailing_logs: raft.trailing_logs,
        })
    }

    /// Finds at start what would otherwise fail at every attempt to join.
    pub(crate) fn check_tls(&self) -> Result<(), crate::Error> {
        let Self::Raft(raft) = self else { return Ok(()) };
        raft.retry_join.iter().try_for_each(|join| match join.tls().and_then(|tls| tls.config()) {
            Ok(_) => Ok(()),
            Err(error) => Err(crate::Error::Config(format!("retry_join for {}: {error}", join.api_addr))),
        })
    }
}

impl Raft {
    fn read(block: &Block, warnings: &mut Vec<String>) -> Result<Self, Error> {
        unsupported::check(block, &unsupported::RAFT, warnings)?;
        let performance_multiplier = positive(block, "performance_multiplier")?.unwrap_or(1);
        if performance_multiplier > 10 {
            return Err(block.key_error("performance_multiplier", "must be from 1 to 10"));
        }
        let joins = block.blocks("retry_join")?;
        Ok(Self {
            path: block.get("path")?.unwrap_or_default(),
            node_id: parsed(block, "node_id", node_id)?,
            retry_join: joins.iter().map(|join| Join::read(join, warnings)).collect::<Result<_, _>>()?,
            non_voter: block.get("retry_join_as_non_voter")?.unwrap_or(false),
            performance_multiplier,
            snapshot_threshold: positive(block, "snapshot_threshold")?.unwrap_or(DEFAULT_SNAPSHOT_THRESHOLD),
            trailing_logs: block.get("trailing_logs")?.unwrap_or(DEFAULT_TRAILING_LOGS),
        })
    }
}

pub(super) fn node_id(text: &str) -> Result<String, &'static str> {
    let usable = (1..=255).contains(&text.len()) && !text.contains(char::is_control);
    usable.then(|| text.to_owned()).ok_or("must be from 1 to 255 bytes of printable text")
}

impl Join {
    fn read(block: &Block, warnings: &mut Vec<String>) -> Result<Self, Error> {
        unsupported::check(block, &unsupported::RETRY_JOIN, warnings)?;
        let api_addr = parsed(block, "leader_api_addr", address::api_url)?;
        let api_addr = api_addr.ok_or_else(|| block.error(r#"retry_join needs "leader_api_addr""#))?;
        let pair = |cert, key| match (text(block, cert)?, text(block, key)?.map(Zeroizing::new)) {
            (Some(cert), Some(key)) => Ok(Some((cert, key))),
            (None, None) => Ok(None),
            _ => Err(block.error(format!("{cert:?} and {key:?} go together"))),
        };
        let inline = ClientTls {
            ca_pem: text(block, "leader_ca_cert")?,
            identity_pem: pair("leader_client_cert", "leader_client_key")?
                .map(|(cert, key)| [cert.as_str(), &key].join("\n").into()),
            server_name: text(block, "leader_tls_servername")?,
        };
        let ca_file = text(block, "leader_ca_cert_file")?.map(PathBuf::from);
        let identity_files = pair("leader_client_cert_file", "leader_client_key_file")?;
        if (ca_file.is_some() && inline.ca_pem.is_some()) || (identity_files.is_some() && inline.identity_pem.is_some())
        {
            return Err(block.error("retry_join takes a certificate either as a file or as text, not both"));
        }
        let identity_files = identity_files.map(|(cert, key)| (cert.into(), key.as_str().into()));
        Ok(Self { api_addr, inline, ca_file, identity_files })
    }

    pub(super) fn tls(&self) -> Result<ClientTls, tls::Error> {
        let mut client = self.inline.clone();
        if let Some(file) = &self.ca_file {
            client.ca_pem = Some(tls::read_ca(file)?);
        }
        if let Some((cert, key)) = &self.identity_files {
            client.identity_pem = Some(tls::read_identity(cert, key)?);
        }
        Ok(client)
    }
}
