//! Leases on a whole node, with an engine whose revocations can be made to fail.
