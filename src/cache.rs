//! The bounded cache behind trapdoors, tokens and opened obligations.

use std::cell::{RefCell, RefMut};
use std::hash::Hash;

use quick_cache::{sync, unsync};
use thread_local::ThreadLocal;

/// A scan-resistant cache that threads share, with a smaller one of each thread's own before it.
///
/// Nearly every request uses the same few entries. Read from the shared cache alone, their locks
/// would bounce between cores and a second thread would add little. An entry reaches a thread's
/// cache only on its second use, so a stream of one-off keys never passes through there.
pub(crate) struct Cache<K: Send, V: Send> {
    shared: sync::Cache<K, V>,
    local: Local<K, V>,
}

impl<K: Hash + Eq + Clone + Send, V: Clone + Send> Cache<K, V> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { shared: sync::Cache::new(capacity), local: Local::new(capacity / 8) }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        self.local.borrow().get_or(key, |key| self.shared.get(key))
    }

    /// For a caller that keeps a [`Local`] of its own.
    pub(crate) fn get_shared(&self, key: &K) -> Option<V> {
        self.shared.get(key)
    }

    pub(crate) fn insert(&self, key: K, value: V) {
        self.shared.insert(key, value);
    }
}

/// A scan-resistant cache for each thread.
pub(crate) struct Local<K: Send, V: Send> {
    caches: ThreadLocal<RefCell<unsync::Cache<K, V>>>,
    capacity: usize,
}

/// This thread's part of a [`Local`]. There is one at a time.
pub(crate) struct Borrowed<'a, K, V>(RefMut<'a, unsync::Cache<K, V>>);

impl<K: Hash + Eq + Send, V: Send> Local<K, V> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { caches: ThreadLocal::new(), capacity }
    }

    pub(crate) fn borrow(&self) -> Borrowed<'_, K, V> {
        Borrowed(self.caches.get_or(|| unsync::Cache::new(self.capacity).into()).borrow_mut())
    }
}

impl<K: Hash + Eq + Clone, V: Clone> Borrowed<'_, K, V> {
    /// The value that is here, or else the one that `fetch` finds, which is then kept.
    pub(crate) fn get_or(&mut self, key: &K, fetch: impl FnOnce(&K) -> Option<V>) -> Option<V> {
        if let Some(value) = self.0.get(key) {
            return Some(value.clone());
        }
        fetch(key).inspect(|value| self.0.insert(key.clone(), value.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stream_of_new_keys_is_bounded_and_leaves_hot_keys_in() {
        let cache = Cache::new(4096);
        // More hot keys than a thread's own cache holds, so that both levels are tried.
        let hot = 0..1000u64;
        for key in hot.clone() {
            cache.insert(key, key);
            cache.get(&key);
        }
        for key in 1_000_000..1_100_000 {
            assert_eq!(cache.get(&key), None);
            cache.insert(key, key);
        }
        assert!(cache.shared.len() <= 4096);
        assert!(hot.into_iter().all(|key| cache.get(&key) == Some(key)));
    }
}
