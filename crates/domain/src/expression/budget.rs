//! The steps that one evaluation may take. Work is charged before it is done, so the budget bounds
//! memory as well as time.

use super::MAX_STEPS;

/// How many bytes of text one step pays for.
pub(super) const BYTES_PER_STEP: usize = 16;

#[derive(Default)]
pub(super) struct Budget {
    spent: usize,
}

/// The budget cannot pay for the work. Nothing in an expression may recover from this.
pub(super) struct Exhausted;

impl Budget {
    pub(super) fn charge(&mut self, steps: usize) -> Result<(), Exhausted> {
        if steps > MAX_STEPS - self.spent {
            return Err(Exhausted);
        }
        self.spent += steps;
        Ok(())
    }

    /// Pays for reading or making one text of this length.
    pub(super) fn charge_text(&mut self, bytes: usize) -> Result<(), Exhausted> {
        self.charge(1 + bytes / BYTES_PER_STEP)
    }

    /// Pays for sorting `count` keys that take `weight` steps to read once.
    pub(super) fn charge_sort(&mut self, count: usize, weight: usize) -> Result<(), Exhausted> {
        self.charge(weight.saturating_mul(1 + count.max(1).ilog2() as usize))
    }

    pub(super) fn spent(&self) -> usize {
        self.spent
    }
}
