//! A buffer for secrets that leaves no copy behind, even as it grows.

use std::io;

use zeroize::Zeroizing;

pub struct Wiped(pub Zeroizing<Vec<u8>>);

impl Default for Wiped {
    fn default() -> Self {
        Self::with_capacity(768)
    }
}

impl Wiped {
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity).into())
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        if bytes.len() > self.0.capacity() - self.0.len() {
            self.grow(bytes.len());
        }
        self.0.extend_from_slice(bytes);
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut larger = Self::with_capacity(2 * self.0.capacity() + more);
        larger.0.extend_from_slice(&self.0);
        *self = larger;
    }
}

impl io::Write for Wiped {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.push(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
