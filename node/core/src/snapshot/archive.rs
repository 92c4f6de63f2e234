//! A snapshot's file: a gzipped tar with the members that Vault's has, so that its clients accept it.
//!
//! | member | holds |
//! |---|---|
//! | `meta.json` | the format's version, and where the snapshot was taken |
//! | `state.bin` | each key and then its value, still encrypted, both after a length of four big-endian bytes |
//! | `SHA256SUMS` | the sums of those two |
//! | `SHA256SUMS.sealed` | the sums again, under a key that only the seal opens |
//!
//! Writing and reading both wait for I/O, and hold about a megabyte at a time.

use std::io::{self, BufReader, Cursor, Read, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use strongroom_store::{Records, View};

use crate::barrier::Key;
use crate::seal::SealRecord;
use crate::storage::keys::{CEREMONIES, REPLIES, SEAL};
use crate::time::Time;

const FORMAT: u32 = 1;
const MEMBERS: [&str; 4] = ["meta.json", "state.bin", "SHA256SUMS", "SHA256SUMS.sealed"];
const SEALED_SUMS: &str = "snapshot sums";
const LARGEST_SMALL_MEMBER: u64 = 64 << 10;
const LARGEST_RECORD: usize = 64 << 20;
const CHUNK_BYTES: usize = 1 << 20;
/// An epoch has sixteen bits, and a restore takes the next.
const LAST_EPOCH: u32 = 60_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Meta {
    strongroom_format: Option<u32>,
    version: u32,
    index: u64,
    term: u64,
    epoch: u32,
    size: u64,
    #[serde(rename = "ClusterID")]
    cluster_id: String,
    created: String,
}

/// An archive that has been read to its end, and is whole.
pub(super) struct Verified {
    pub epoch: u32,
    pub seal: SealRecord,
    sums: String,
    sealed_sums: Vec<u8>,
}

/// Hashes what is read through it.
struct Hashed<R>(R, Sha256);

/// Reads a run of buffers as one.
struct Joined<I>(I, Cursor<Vec<u8>>);

pub(super) fn write(view: &View, cluster_id: &str, key: &Key, out: impl Write) -> io::Result<()> {
    let size = encoded_chunks(view).map(|chunk| Ok(chunk?.len() as u64)).sum::<io::Result<u64>>()?;
    let (index, term, epoch, now) = (view.index(), view.term(), view.epoch(), Time::now());
    let (cluster_id, created) = (cluster_id.into(), now.to_string());
    let meta = Meta { strongroom_format: Some(FORMAT), version: 1, index, term, epoch, size, cluster_id, created };
    let meta = serde_json::to_vec(&meta)?;

    // Ciphertext does not compress.
    let mut archive = tar::Builder::new(GzEncoder::new(out, Compression::none()));
    let mut add = |member: usize, size: u64, contents: &mut dyn Read| {
        let mut header = tar::Header::new_gnu();
        header.set_size(size);
        header.set_mode(0o600);
        header.set_mtime(now.unix_seconds());
        archive.append_data(&mut header, MEMBERS[member], contents)
    };
    add(0, meta.len() as u64, &mut meta.as_slice())?;
    let mut state = Hashed(Joined(encoded_chunks(view), Cursor::default()), Sha256::new());
    add(1, size, &mut state)?;
    let sums = sums(&meta, state.1);
    add(2, sums.len() as u64, &mut sums.as_bytes())?;
    let sealed = key.wrap(SEALED_SUMS, &sums).map_err(io::Error::other)?;
    add(3, sealed.len() as u64, &mut sealed.as_slice())?;
    archive.into_inner()?.finish()?.flush()
}

/// Passes on the records as it comes to them, so they can be trusted only once it has returned.
pub(super) fn read(
    file: impl Read,
    room: u64,
    mut take: impl FnMut(Records) -> io::Result<()>,
) -> io::Result<Verified> {
    let mut archive = tar::Archive::new(GzDecoder::new(file));
    // Raw, so that no extended header is gathered in memory.
    let mut members = archive.entries()?.raw(true);
    let mut next = |member: usize| match members.next().transpose()? {
        Some(found) if *found.path_bytes() == *MEMBERS[member].as_bytes() => Ok(found),
        _ => Err(io::Error::other(format!("it lacks {}", MEMBERS[member]))),
    };
    let meta_bytes = read_small(next(0)?)?;
    let meta: Meta = serde_json::from_slice(&meta_bytes).map_err(|_| io::Error::other("its meta.json is damaged"))?;
    let state = next(1)?;
    let refusal = match meta.strongroom_format {
        None => Some("it is not a Strongroom snapshot; those of Vault and OpenBao cannot be restored".into()),
        Some(format) if format != FORMAT => Some(format!("it has format {format}, which this release cannot read")),
        _ if meta.epoch > LAST_EPOCH || state.size() != meta.size => Some("its meta.json is damaged".into()),
        _ if meta.size > room => Some(format!("it unpacks to {} bytes, and the disk has room for {room}", meta.size)),
        _ => None,
    };
    refusal.map_or(Ok(()), |refusal: String| Err(io::Error::other(refusal)))?;

    let mut state = BufReader::new(Hashed(state, Sha256::new()));
    let seal = read_records(&mut state, meta.size, &mut take)?;
    let sums = sums(&meta_bytes, state.into_inner().1);
    if read_small(next(2)?)? != sums.as_bytes() {
        return Err(io::Error::other("its contents do not match their checksums"));
    }
    let sealed_sums = read_small(next(3)?)?;
    // The tar's padding is all that may follow, and after it gzip has a checksum of its own.
    read_small(archive.into_inner())?;
    Ok(Verified { epoch: meta.epoch, seal, sums, sealed_sums })
}

impl Verified {
    pub fn is_sealed_by(&self, key: &Key) -> bool {
        key.unwrap::<String>(SEALED_SUMS, &self.sealed_sums).is_some_and(|sums| sums == self.sums)
    }
}

/// Recorded replies, ceremonies under way and the seal's handovers are left out. They serve only the running cluster,
/// and would let a backup give away shares or lead from old shares to new keys.
fn encoded_chunks(view: &View) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    view.records().map(|chunk| {
        let mut encoded = Vec::new();
        let is_passing = |key: &[u8]| [REPLIES, CEREMONIES].iter().any(|prefix| key.starts_with(prefix.as_bytes()));
        for (key, mut value) in chunk?.into_iter().filter(|(key, _)| !is_passing(key)) {
            if key == SEAL {
                let record = SealRecord::decode(&value).and_then(|record| record.without_handovers().encode());
                value = record.map_err(io::Error::other)?.into();
            }
            for part in [&key, &value] {
                encoded.extend_from_slice(&(part.len() as u32).to_be_bytes());
                encoded.extend_from_slice(part);
            }
        }
        Ok(encoded)
    })
}

fn read_records(
    state: &mut impl Read,
    size: u64,
    take: &mut impl FnMut(Records) -> io::Result<()>,
) -> io::Result<SealRecord> {
    let (mut chunk, mut chunk_bytes, mut read, mut seal) = (Vec::new(), 0, 0, None);
    while read < size {
        let (key, value) = (read_part(state)?, read_part(state)?);
        if key.first().is_none_or(|first| *first == 0) || std::str::from_utf8(&key).is_err() {
            return Err(io::Error::other("one of its keys is damaged"));
        }
        if key == SEAL {
            seal = Some(SealRecord::decode(&value).map_err(io::Error::other)?);
        }
        let bytes = 8 + key.len() + value.len();
        (chunk_bytes, read) = (chunk_bytes + bytes, read + bytes as u64);
        chunk.push((key, value));
        if chunk_bytes >= CHUNK_BYTES || read >= size {
            take(std::mem::take(&mut chunk))?;
            chunk_bytes = 0;
        }
    }
    seal.ok_or_else(|| io::Error::other("it has no seal"))
}

fn read_part(state: &mut impl Read) -> io::Result<Bytes> {
    let mut length = [0; 4];
    state.read_exact(&mut length)?;
    let length = Some(u32::from_be_bytes(length) as usize).filter(|length| *length <= LARGEST_RECORD);
    let mut part = vec![0; length.ok_or_else(|| io::Error::other("one of its records is damaged"))?];
    state.read_exact(&mut part)?;
    Ok(part.into())
}

fn read_small(member: impl Read) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    match member.take(LARGEST_SMALL_MEMBER).read_to_end(&mut contents)? as u64 {
        LARGEST_SMALL_MEMBER => Err(io::Error::other("it holds something that does not belong in it")),
        _ => Ok(contents),
    }
}

fn sums(meta: &[u8], state: Sha256) -> String {
    let (meta, state) = (hex::encode(Sha256::digest(meta)), hex::encode(state.finalize()));
    format!("{meta}  {}\n{state}  {}\n", MEMBERS[0], MEMBERS[1])
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|count| self.1.update(&buffer[..*count]))
    }
}

impl<I: Iterator<Item = io::Result<Vec<u8>>>> Read for Joined<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.1.position() == self.1.get_ref().len() as u64 {
            let Some(next) = self.0.next() else { return Ok(0) };
            self.1 = Cursor::new(next?);
        }
        self.1.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_store::{Changes, Member, Store};

    use super::*;
    use crate::seal::{Keys, NewLock, SealConfig};

    fn archive(key: &Key) -> Vec<u8> {
        let seal = Keys::generate(&NewLock::shamir(SealConfig { shares: 1, threshold: 1 }, key), key).unwrap().record;
        let (store, mut changes, mut file) = (Store::in_memory().unwrap(), Changes::default(), Vec::new());
        changes.put(SEAL.into(), seal.encode().unwrap().into());
        changes.put(format!("{REPLIES}1"), "left out".into());
        changes.put(format!("{CEREMONIES}rekey"), "left out".into());
        changes.put("shared/a".into(), "b".into());
        store.found_cluster(Member::default(), &changes).unwrap();
        write(&store.view(), "cluster", key, &mut file).unwrap();
        file
    }

    fn records(file: &[u8], key: &Key) -> Option<Records> {
        let mut records = Vec::new();
        let keep = |chunk| {
            records.extend(chunk);
            Ok(())
        };
        read(file, u64::MAX, keep).ok()?.is_sealed_by(key).then_some(records)
    }

    #[tokio::test]
    async fn no_cut_or_flipped_byte_changes_what_is_restored() {
        let key = Key::generate().unwrap();
        let file = archive(&key);
        let whole = records(&file, &key).unwrap();
        assert_eq!(whole.iter().map(|(key, _)| key).collect::<Vec<_>>(), [SEAL, "shared/a"]);
        for at in (0..file.len()).rev().step_by(7) {
            assert_eq!(records(&file[..at], &key), None, "cut at {at}");
            let mut damaged = file.clone();
            damaged[at] ^= 0x10;
            assert!(records(&damaged, &key).is_none_or(|records| records == whole), "flipped at {at}");
        }
        assert_eq!(records(&file, &Key::generate().unwrap()), None);
        assert!(read(file.as_slice(), 10, |_| Ok(())).is_err_and(|error| error.to_string().contains("room for 10")));
    }
}
