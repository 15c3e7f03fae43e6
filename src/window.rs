//! A sliding window of bounded size. `limits/shared.lua` does the same inside Redis.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// Amounts this close together, as a share of the window, are kept as one.
const SLOTS: u32 = 60;

/// Amounts with their times.
///
/// A slot leaves the window with its newest amount. So a limit is never exceeded, and an allowance comes
/// back late by at most a sixtieth of the window.
#[derive(Default)]
pub struct Window {
    slots: VecDeque<Slot>,
    total: u64,
}

struct Slot {
    first: Instant,
    last: Instant,
    amount: u64,
}

impl Window {
    /// Counts one if there is room for it, and otherwise says how long until there is.
    pub fn take(&mut self, now: Instant, max: u64, length: Duration) -> Result<(), Duration> {
        self.room(now, max, length)?;
        self.add(now, 1, length);
        Ok(())
    }

    /// Fails, with the time to wait, unless the total is below `max`.
    pub fn room(&mut self, now: Instant, max: u64, length: Duration) -> Result<(), Duration> {
        self.expire(now, length);
        let mut left = self.total;
        let mut wait = None;
        for slot in &self.slots {
            if left < max {
                break;
            }
            left -= slot.amount;
            wait = Some(slot.last + length - now);
        }
        wait.map_or(Ok(()), Err)
    }

    /// Counts `amount` whatever the limit, and returns the new total.
    pub fn add(&mut self, now: Instant, amount: u64, length: Duration) -> u64 {
        self.expire(now, length);
        let amount = amount.min(u64::MAX - self.total);
        match self.slots.back_mut() {
            Some(slot) if now - slot.first < length / SLOTS => {
                slot.last = slot.last.max(now);
                slot.amount += amount;
            }
            _ => {
                // Most callers are seen once, and a first push would reserve four slots.
                self.slots.reserve_exact(1);
                self.slots.push_back(Slot { first: now, last: now, amount });
            }
        }
        self.total += amount;
        self.total
    }

    /// Takes back one that was counted at `at`, unless it has left the window.
    pub fn refund(&mut self, at: Instant) {
        let slot = self.slots.iter_mut().rfind(|slot| slot.first <= at);
        if let Some(slot) = slot.filter(|slot| slot.amount > 0) {
            slot.amount -= 1;
            self.total -= 1;
        }
    }

    fn expire(&mut self, now: Instant, length: Duration) {
        while let Some(slot) = self.slots.pop_front_if(|slot| slot.last + length <= now) {
            self.total -= slot.amount;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn an_allowance_comes_back_as_old_amounts_leave() {
        let (mut window, start) = (Window::default(), Instant::now());
        let mut take = |second| window.take(start + Duration::from_secs(second), 2, MINUTE);
        assert_eq!([take(0), take(40)], [Ok(()); 2]);
        assert_eq!(take(50), Err(Duration::from_secs(10)));
        assert_eq!(take(60), Ok(()));
        assert_eq!(take(61), Err(Duration::from_secs(39)));
    }

    #[test]
    fn no_stretch_of_time_holds_more_than_the_limit_and_memory_is_bounded() {
        let (mut window, mut now) = (Window::default(), Instant::now());
        let mut random = fastrand::Rng::with_seed(1);
        let mut admitted = Vec::new();
        for _ in 0..50_000 {
            now += Duration::from_millis(random.u64(0..100));
            if window.take(now, 500, MINUTE).is_ok() {
                admitted.push(now);
            }
            assert!(window.slots.len() <= SLOTS as usize + 2);
        }
        assert!(admitted.len() > 20_000);
        assert!(admitted.windows(501).all(|run| run[500] - run[0] >= MINUTE));
    }

    #[test]
    fn huge_amounts_do_not_overflow() {
        let (mut window, now) = (Window::default(), Instant::now());
        window.add(now, u64::MAX, MINUTE);
        window.add(now + MINUTE / 2, u64::MAX, MINUTE);
        assert_eq!(window.room(now + MINUTE / 2, 10, MINUTE), Err(MINUTE / 2));
    }
}
