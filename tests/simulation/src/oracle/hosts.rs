//! Hosts' records, as they land: whom each renewal extends, and who was told of a change.

use std::collections::BTreeMap;

use super::Verdict;
use super::format::{self, Host, Membership, Record};
use crate::coverage::Hit;
use crate::world::{Request, World};

/// All that has been written to one host's record.
pub(super) struct HostHistory {
    /// Who renews it.
    host: usize,
    record: Host,
    /// When the latest of its renewals was sent.
    renewed_at: u64,
    /// The highest notice that each member was ever left.
    notices: BTreeMap<u64, u64>,
}

impl HostHistory {
    fn has_dropped(&self, member: u64) -> bool {
        self.record.revoked || self.record.ended.contains_key(&member)
    }
}

impl World {
    pub(super) fn host_landed(&mut self, request: &Request, id: &str, bytes: &[u8]) -> Verdict {
        let new: Host = format::content(bytes).ok_or("a host's record became a tombstone")?;
        self.trace.detail(format_args!("{new:?}"));
        let history = self.oracle.hosts.entry(id.to_owned()).or_insert_with(|| HostHistory {
            host: request.host,
            record: Host::default(),
            renewed_at: 0,
            notices: BTreeMap::new(),
        });
        let old = std::mem::replace(&mut history.record, new.clone());
        ensure!(!old.revoked, "the record of host {id} was written after it was revoked");
        for (member, renewals) in &new.notices {
            let highest = history.notices.entry(*member).or_default();
            *highest = (*highest).max(*renewals);
        }
        let is_renewal = new.renewed_in > old.renewed_in;
        if is_renewal {
            history.renewed_at = history.renewed_at.max(request.sent);
            let ttl = self.plan.lease_ttl;
            let leases = self.oracle.timelines.iter_mut().flat_map(|timeline| timeline.leases.values_mut());
            for lease in leases {
                let Some(membership) = lease.membership.as_ref().filter(|it| it.id == id) else { continue };
                if new.ended.contains_key(&membership.member) {
                    lease.is_listed_as_ended = true;
                } else {
                    // A writer that a change has passed by gains nothing until it has written its record.
                    let counted_from = request.sent.min(lease.unaware_since.unwrap_or(u64::MAX));
                    lease.deadline = lease.deadline.max(counted_from + ttl);
                }
            }
        }
        self.hit_if(is_renewal, Hit::HostRenewed);
        self.hit_if(is_renewal && !new.logged.is_empty(), Hit::HostReportsLog);
        self.hit_if(is_renewal && !old.notices.is_empty(), Hit::NoticeMet);
        self.hit_if(new.ended.len() > old.ended.len(), Hit::MemberEnded);
        self.hit_if(new.revoked, Hit::HostRevoked);
        Ok(())
    }

    pub(super) fn host_deleted(&mut self, id: &str) -> Verdict {
        let names_it = |record: &Record| record.membership().is_some_and(|it| it.id == id);
        let named_by = self.oracle.records().find(|(.., record)| names_it(record));
        if let Some((target, ..)) = named_by {
            return Err(format!("the record of host {id} was removed, but {target} names it"));
        }
        self.oracle.hosts.remove(id);
        self.hit(Hit::HostRemoved);
        Ok(())
    }

    /// When the last renewal of the member's host was sent.
    pub(super) fn host_renewed_at(&self, membership: &Membership) -> Option<u64> {
        Some(self.oracle.hosts.get(&membership.id)?.renewed_at)
    }

    /// Judges a new version of a record whose lease a host's record renewed.
    pub(super) fn member_changed(&mut self, request: &Request, old: &Record, new: &Record) -> Verdict {
        let Some((lease, membership)) = old.lease.as_ref().zip(old.membership()) else { return Ok(()) };
        let same_lease = new.lease.as_ref().filter(|it| it.nonce == lease.nonce);
        if let Some(written) = same_lease.filter(|it| it.renewals > lease.renewals) {
            self.hit_if(written.host.is_none(), Hit::HostLeft);
            return Ok(());
        }
        if same_lease.is_some() && old.settings == new.settings {
            return Ok(());
        }
        let index = self.oracle.timeline(&old.timeline)?;
        let epoch_lease = self.oracle.timelines[index].leases.entry(old.epoch).or_default();
        epoch_lease.unaware_since.get_or_insert(self.now);

        let Membership { id, member, age_ms } = membership;
        let history = self.oracle.hosts.get(id).ok_or_else(|| format!("a lease names no host: {id}"))?;
        if history.host == request.host {
            return Ok(());
        }
        let has_notice = history.notices.get(member).is_some_and(|noticed| *noticed >= lease.renewals);
        let is_dropped = history.has_dropped(*member);
        ensure!(has_notice || is_dropped, "{} was changed under a writer that was not told", old.timeline);
        if same_lease.is_none() && is_dropped && !has_notice {
            let Host { logged, ended, .. } = &history.record;
            let awake_ms = ended.get(member).unwrap_or(&history.record.age_ms).saturating_sub(*age_ms);
            ensure!(
                new.logged >= logged.get(member).copied().unwrap_or(0)
                    && new.usage.awake_ms >= old.usage.awake_ms + awake_ms,
                "a takeover of {} lost what its host had reported",
                old.timeline
            );
            let host_lives = !history.record.revoked;
            self.hit(if host_lives { Hit::TakenFromLiveHost } else { Hit::TakenFromRevokedHost });
        }
        Ok(())
    }
}
