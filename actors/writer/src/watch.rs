//! A value that tasks can wait on, as with [`tokio::sync::watch`], but they wake in the order that they came.
//!
//! Tokio wakes a channel's waiters in a random order that cannot be seeded, so a race between two of them
//! would not replay. The methods here do what Tokio's of the same names do.

use std::sync::Arc;

pub use tokio::sync::watch::Ref;
pub use tokio::sync::watch::error::RecvError;
use tokio::sync::{Notify, watch as inner};

/// Changes the value. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Sender<T>(Arc<Shared<T>>);

#[derive(Debug, Default)]
struct Shared<T> {
    value: inner::Sender<T>,
    /// After `value`, so that a waiter which this wakes on drop finds the channel closed.
    waiters: WakeOnDrop,
}

#[derive(Debug, Default)]
struct WakeOnDrop(Arc<Notify>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

/// Reads the value, and waits for it to change.
#[derive(Clone, Debug)]
pub struct Receiver<T> {
    value: inner::Receiver<T>,
    waiters: Arc<Notify>,
}

/// Both ends of a new channel.
pub fn channel<T>(value: T) -> (Sender<T>, Receiver<T>) {
    let sender = Sender::new(value);
    let receiver = sender.subscribe();
    (sender, receiver)
}

impl<T> Sender<T> {
    /// A channel with no receivers yet.
    pub fn new(value: T) -> Self {
        Self(Arc::new(Shared { value: inner::Sender::new(value), waiters: WakeOnDrop::default() }))
    }

    /// A receiver that has seen the present value.
    pub fn subscribe(&self) -> Receiver<T> {
        Receiver { value: self.0.value.subscribe(), waiters: self.0.waiters.0.clone() }
    }

    /// The value.
    pub fn borrow(&self) -> Ref<'_, T> {
        self.0.value.borrow()
    }

    /// Changes the value, and tells the receivers if `modify` says so.
    pub fn send_if_modified(&self, modify: impl FnOnce(&mut T) -> bool) -> bool {
        let modified = self.0.value.send_if_modified(modify);
        if modified {
            self.0.waiters.0.notify_waiters();
        }
        modified
    }

    /// Changes the value.
    pub fn send_modify(&self, modify: impl FnOnce(&mut T)) {
        self.0.value.send_modify(modify);
        self.0.waiters.0.notify_waiters();
    }

    /// Replaces the value, and returns the old one.
    pub fn send_replace(&self, mut value: T) -> T {
        self.send_modify(|old| std::mem::swap(old, &mut value));
        value
    }
}

impl<T> Receiver<T> {
    /// The value.
    pub fn borrow(&self) -> Ref<'_, T> {
        self.value.borrow()
    }

    /// The value, which is marked as seen.
    pub fn borrow_and_update(&mut self) -> Ref<'_, T> {
        self.value.borrow_and_update()
    }

    /// Marks the value as seen.
    pub fn mark_unchanged(&mut self) {
        self.value.mark_unchanged();
    }

    /// Waits for a value that has not been seen, and marks it. Fails once every sender is gone.
    pub async fn changed(&mut self) -> Result<(), RecvError> {
        loop {
            // Made first, so that a change between the look and the wait is not missed.
            let woken = self.waiters.notified();
            match self.value.has_changed() {
                Ok(false) => woken.await,
                // Tokio's own wait ends at once now, and gives a last change before the close.
                Ok(true) | Err(_) => return self.value.changed().await,
            }
        }
    }

    /// Waits for a value that is `wanted`, which may be the present one. Fails once every sender is gone.
    pub async fn wait_for(&mut self, mut wanted: impl FnMut(&T) -> bool) -> Result<T, RecvError>
    where
        T: Clone,
    {
        loop {
            // The block frees the value's lock before the wait.
            {
                let value = self.borrow_and_update();
                if wanted(&value) {
                    return Ok(value.clone());
                }
            }
            self.changed().await?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn waiters_wake_in_the_order_that_they_came() {
        let (sender, receiver) = channel(false);
        let mut waiters = tokio::task::JoinSet::new();
        for number in 0..20 {
            let mut receiver = receiver.clone();
            waiters.spawn(async move { receiver.wait_for(|set| *set).await.map(|_| number).unwrap() });
        }
        tokio::task::yield_now().await;
        sender.send_replace(true);
        assert_eq!(waiters.join_all().await, Vec::from_iter(0..20));
    }

    #[tokio::test]
    async fn a_waiter_sees_the_last_change_and_then_the_close() {
        let (sender, mut receiver) = channel(0);
        let waiter =
            tokio::spawn(async move { [receiver.changed().await.is_ok(), receiver.changed().await.is_ok()] });
        tokio::task::yield_now().await;
        sender.send_replace(1);
        tokio::task::yield_now().await;
        drop(sender);
        assert_eq!(waiter.await.unwrap(), [true, false]);
    }
}
