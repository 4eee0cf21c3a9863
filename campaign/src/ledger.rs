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
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Told {
    /// No answer yet, none at all, or `outcome_unknown`.
    Nothing,
    Committed,
    /// It was refused or rolled back, or its `COMMIT` was never sent.
    NotCommitted,
}

struct Line {
    transfer: Transfer,
    told: Told,
    /// Some read has shown it, so it may never go.
    seen: bool,
}

/// A transfer's id is its place in here.
#[derive(Default)]
pub struct Ledger {
    lines: Vec<Line>,
    acknowledged: u64,
}

/// One state of a database.
#[derive(PartialEq, Eq)]
pub struct Books {
    pub balances: Vec<i64>,
    /// The ids in its table of transfers, which has no constraint to keep a duplicate out.
    pub transfers: Vec<usize>,
}

impl Ledger {
    pub fn begin(&mut self, transfer: Transfer) -> usize {
        self.lines.push(Line { transfer, told: Told::Nothing, seen: false });
        self.lines.len() - 1
    }

    pub fn settle(&mut self, id: usize, told: Told) {
        self.lines[id].told = told;
        self.acknowledged += u64::from(told == Told::Committed);
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// Notes that a read showed this transfer.
    pub fn see(&mut self, id: usize) -> Result {
        let line = self.lines.get_mut(id).ok_or(format!("transfer {id} is there, but nobody sent it"))?;
        if line.told == Told::NotCommitted {
            return Err(format!("transfer {id} was refused or rolled back, but it is there"));
        }
        line.seen = true;
        Ok(())
    }

    /// The transfers that every read begun from now on must show.
    pub fn owed(&self) -> Vec<usize> {
        let owed = |line: &Line| line.told == Told::Committed || line.seen;
        (0..self.lines.len()).filter(|id| owed(&self.lines[*id])).collect()
    }

    /// Of the transfers whose clients were told nothing, how many took effect and how many did not.
    pub fn unknown(&self) -> (u64, u64) {
        let count =
            |seen| self.lines.iter().filter(|line| line.told == Told::Nothing && line.seen == seen).count();
        (count(true) as u64, count(false) as u64)
    }

    /// Checks `books`, which were asked for after `owed` was taken.
    pub fn reconcile(&mut self, owed: &[usize], books: &Books) -> Result {
        let (mut present, mut balances) = (vec![false; self.lines.len()], vec![OPENING_BALANCE; ACCOUNTS]);
        for &id in &books.transfers {
            self.see(id)?;
            if std::mem::replace(&mut present[id], true) {
                return Err(format!("transfer {id} is there twice"));
            }
            let Transfer { from, to, amount } = self.lines[id].transfer;
            balances[from] -= amount;
            balances[to] += amount;
        }
        if let Some(&id) = owed.iter().find(|id| !present[**id]) {
            let how = if self.lines[id].told == Told::Committed { "acknowledged" } else { "shown by a read" };
            return Err(format!("transfer {id} was {how}, and is lost"));
        }
        if balances != books.balances {
            return Err(format!(
                "the balances are {:?}, but its transfers give {balances:?}",
                books.balances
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
        for told in [Told::Committed, Told::NotCommitted, Told::Nothing] {
            let id = ledger.begin(Transfer { from: 0, to: 1, amount: 1 });
            ledger.settle(id, told);
        }
        ledger
    }

    fn audit(ledger: &mut Ledger, transfers: &[usize], moved: i64) -> Result {
        let mut balances = vec![OPENING_BALANCE; ACCOUNTS];
        (balances[0], balances[1]) = (OPENING_BALANCE - moved, OPENING_BALANCE + moved);
        ledger.reconcile(&ledger.owed(), &Books { balances, transfers: transfers.to_vec() })
    }

    #[test]
    fn an_unanswered_transfer_may_be_absent_until_a_read_has_shown_it() {
        let mut ledger = ledger();
        assert_eq!(audit(&mut ledger, &[0], 1), Ok(()));
        assert_eq!(audit(&mut ledger, &[0, 2], 2), Ok(()));
        assert_eq!(audit(&mut ledger, &[0], 1).unwrap_err(), "transfer 2 was shown by a read, and is lost");
    }

    #[test]
    fn each_kind_of_wrong_books_is_caught() {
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
