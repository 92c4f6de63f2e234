//! When a token or a lease ends, and how far renewing can put that off.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::duration::format;

use crate::error::{Error, Result};
use crate::mount::LeaseTtls;
use crate::time::Time;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Lifetime {
    pub issued: Time,
    pub expires: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_renewed: Option<Time>,
    pub renewable: bool,
    pub creation_ttl: Duration,
    /// Zero for none, as is the period.
    pub explicit_max_ttl: Duration,
    /// A periodic token is always granted its period, and the mount's maximum does not end it.
    pub period: Duration,
    /// A role's maximum, which can only shorten the mount's.
    #[serde(default, skip_serializing_if = "Duration::is_zero")]
    pub max_ttl: Duration,
}

impl Lifetime {
    pub fn has_ended(&self, now: Time) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    pub fn seconds_left(&self, now: Time) -> u64 {
        self.expires.map_or(0, |expires| expires.since(now).saturating_add(Duration::from_millis(500)).as_secs())
    }

    /// The first grant.
    pub fn begin(&mut self, wanted: Duration, ttls: &LeaseTtls, now: Time) -> Option<String> {
        self.issued = now;
        let capped = self.grant(wanted, ttls, now);
        self.creation_ttl = self.expires.unwrap_or_default().since(now);
        capped
    }

    pub fn renew(&mut self, wanted: Duration, ttls: &LeaseTtls, now: Time) -> Result<Option<String>> {
        if !self.renewable {
            return Err(Error::invalid("lease is not renewable"));
        }
        let capped = self.grant(wanted, ttls, now);
        self.last_renewed = Some(now);
        if self.has_ended(now) { Err(Error::invalid("past the max TTL, cannot renew")) } else { Ok(capped) }
    }

    /// Sets the end to `wanted` from now, or as near as the limits allow, with a warning if they bite. Zero asks for
    /// the same as at first, or for the default.
    fn grant(&mut self, wanted: Duration, ttls: &LeaseTtls, now: Time) -> Option<String> {
        let is_set = |span: &Duration| !span.is_zero();
        let wanted = [self.period, wanted, self.creation_ttl].into_iter().find(is_set).unwrap_or(ttls.default);
        let max = Some(self.max_ttl).filter(is_set).map_or(ttls.max, |own| own.min(ttls.max));
        let mounts_end = if is_set(&self.period) { now } else { self.issued }.plus(max);
        let own_end = Some(self.explicit_max_ttl).filter(is_set).map(|max| self.issued.plus(max));
        let granted = wanted.min(own_end.map_or(mounts_end, |own| own.min(mounts_end)).since(now));
        self.expires = Some(now.plus(granted));
        (granted < wanted).then(|| {
            let (wanted, granted) = (format(wanted), format(Duration::from_secs(self.seconds_left(now))));
            format!(
                "TTL of \"{wanted}\" exceeded the effective max_ttl of \"{granted}\"; TTL value is capped accordingly"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a default of 10 and a maximum of 100, what a token issued at 0 is granted at `now`, and whether it is told.
    fn granted(period: u64, explicit_max: u64, wanted: u64, now: u64) -> (u64, bool) {
        let seconds = Duration::from_secs;
        let mut lifetime =
            Lifetime { period: seconds(period), explicit_max_ttl: seconds(explicit_max), ..Lifetime::default() };
        let now = Time::default().plus(seconds(now));
        let warning = lifetime.grant(seconds(wanted), &LeaseTtls { default: seconds(10), max: seconds(100) }, now);
        (lifetime.seconds_left(now), warning.is_some())
    }

    #[test]
    fn limits_count_from_the_issue() {
        assert_eq!(granted(0, 0, 0, 0), (10, false));
        assert_eq!(granted(0, 0, 50, 70), (30, true));
        assert_eq!(granted(0, 80, 50, 70), (10, true));
        assert_eq!(granted(0, 800, 500, 0), (100, true));
        assert_eq!(granted(0, 0, u64::MAX, 200), (0, true));
    }

    #[test]
    fn only_an_explicit_maximum_ends_a_periodic_token() {
        assert_eq!(granted(20, 0, 5, 7000), (20, false));
        assert_eq!(granted(200, 0, 0, 7000), (100, true));
        assert_eq!(granted(20, 7005, 0, 7000), (5, true));
    }
}
