//! What the clients of one database were told, and whether a state of that database agrees.

use crate::Result;

pub const ACCOUNTS: usize = 50;
pub const OPENING_BALANCE: i64 = 1000;

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    pub amount: i64,
}

/// What a transfer's client was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// No answer yet, none at all, or `outcome_unknown`.
    Unknown,
    Committed,
    /// It was refused or rolled back, or its `COMMIT` was never sent.
    NotCommitted,
}

struct Entry {
    transfer: Transfer,
    outcome: Outcome,
    /// Some read has shown it, so it may never disappear.
    seen: bool,
}

/// Every transfer that was sent. A transfer's id is its index here.
#[derive(Default)]
pub struct Ledger {
    entries: Vec<Entry>,
    acknowledged: u64,
}

/// One state of a database.
#[derive(PartialEq, Eq)]
pub struct DatabaseState {
    pub balances: Vec<i64>,
    /// The ids in its table of transfers, which has no constraint to keep a duplicate out.
    pub transfers: Vec<usize>,
}

impl Ledger {
    pub fn begin(&mut self, transfer: Transfer) -> usize {
        self.entries.push(Entry { transfer, outcome: Outcome::Unknown, seen: false });
        self.entries.len() - 1
    }

    pub fn set_outcome(&mut self, id: usize, outcome: Outcome) {
        self.entries[id].outcome = outcome;
        if outcome == Outcome::Committed {
            self.acknowledged += 1;
        }
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// Notes that a read showed this transfer.
    pub fn mark_seen(&mut self, id: usize) -> Result {
        let entry = self.entries.get_mut(id).ok_or(format!("transfer {id} is there, but nobody sent it"))?;
        if entry.outcome == Outcome::NotCommitted {
            return Err(format!("transfer {id} was refused or rolled back, but it is there"));
        }
        entry.seen = true;
        Ok(())
    }

    /// The transfers that every read begun from now on must show.
    pub fn required(&self) -> Vec<usize> {
        let is_required = |entry: &Entry| entry.outcome == Outcome::Committed || entry.seen;
        (0..self.entries.len()).filter(|id| is_required(&self.entries[*id])).collect()
    }

    /// Of the transfers whose clients were told nothing, how many took effect and how many did not.
    pub fn unknown(&self) -> (u64, u64) {
        let count = |seen| {
            self.entries
                .iter()
                .filter(|entry| entry.outcome == Outcome::Unknown && entry.seen == seen)
                .count()
        };
        (count(true) as u64, count(false) as u64)
    }

    /// Checks `state`, which must have been read after `required` was taken.
    pub fn reconcile(&mut self, required: &[usize], state: &DatabaseState) -> Result {
        let mut present = vec![false; self.entries.len()];
        let mut balances = vec![OPENING_BALANCE; ACCOUNTS];
        for &id in &state.transfers {
            self.mark_seen(id)?;
            if std::mem::replace(&mut present[id], true) {
                return Err(format!("transfer {id} is there twice"));
            }
            let Transfer { from, to, amount } = self.entries[id].transfer;
            balances[from] -= amount;
            balances[to] += amount;
        }
        if let Some(&id) = required.iter().find(|id| !present[**id]) {
            let how = if self.entries[id].outcome == Outcome::Committed {
                "acknowledged"
            } else {
                "shown by a read"
            };
            return Err(format!("transfer {id} was {how}, and is lost"));
        }
        if balances != state.balances {
            return Err(format!(
                "the balances are {:?}, but its transfers give {balances:?}",
                state.balances
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Transfer 0 was acknowledged, 1 was refused, and 2 got no answer. Each moves 1 from account 0 to 1.
    fn ledger() -> Ledger {
        let mut ledger = Ledger::default();
        for outcome in [Outcome::Committed, Outcome::NotCommitted, Outcome::Unknown] {
            let id = ledger.begin(Transfer { from: 0, to: 1, amount: 1 });
            ledger.set_outcome(id, outcome);
        }
        ledger
    }

    fn audit(ledger: &mut Ledger, transfers: &[usize], moved: i64) -> Result {
        let mut balances = vec![OPENING_BALANCE; ACCOUNTS];
        balances[0] -= moved;
        balances[1] += moved;
        ledger.reconcile(&ledger.required(), &DatabaseState { balances, transfers: transfers.to_vec() })
    }

    #[test]
    fn an_unanswered_transfer_may_be_absent_until_a_read_has_shown_it() {
        let mut ledger = ledger();
        assert_eq!(audit(&mut ledger, &[0], 1), Ok(()));
        assert_eq!(audit(&mut ledger, &[0, 2], 2), Ok(()));
        assert_eq!(audit(&mut ledger, &[0], 1).unwrap_err(), "transfer 2 was shown by a read, and is lost");
    }

    #[test]
    fn each_kind_of_wrong_state_is_caught() {
        for (transfers, moved, complaint) in [
            (&[][..], 0, "acknowledged, and is lost"),
            (&[0, 0], 2, "twice"),
            (&[0, 1], 2, "refused"),
            (&[0, 3], 2, "nobody sent"),
            (&[0], 2, "balances"),
        ] {
            assert!(audit(&mut ledger(), transfers, moved).unwrap_err().contains(complaint), "{complaint}");
        }
    }
}
