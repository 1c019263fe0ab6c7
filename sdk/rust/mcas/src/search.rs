use std::iter::FusedIterator;
use std::{ptr, vec};

use mcas_sys::*;

use crate::error::{Optional, Result, check};
use crate::ffi::{Block, array, span};
use crate::pool::Pool;

const KEYS_PER_PAGE: usize = 1024;

/// Which keys a search matches.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern(Vec<u8>);

impl Pattern {
    /// Matches every key.
    pub fn any() -> Self {
        Self::expression("next:")
    }

    /// Matches one key.
    pub fn exact(key: impl AsRef<[u8]>) -> Self {
        Self([b"exact:", key.as_ref()].concat())
    }

    /// Matches the keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self([b"prefix:", prefix.as_ref()].concat())
    }

    /// Matches the keys that `regex`, in RE2 syntax, matches in full.
    pub fn regex(regex: &str) -> Self {
        Self([b"regex:", regex.as_bytes()].concat())
    }

    /// Takes a pattern as `mcas find` does, such as "prefix:layer.". The search checks it.
    pub fn expression(expression: impl AsRef<[u8]>) -> Self {
        Self(expression.as_ref().into())
    }
}

/// # Search
///
/// The first search of a pool builds its index.
impl Pool {
    /// Returns the first key that matches at or after `position` in key order, and its position.
    pub fn find(&self, pattern: &Pattern, position: u64) -> Result<Option<(Vec<u8>, u64)>> {
        let (text, text_len) = span(&pattern.0);
        let (mut key, mut len, mut found) = (ptr::null_mut(), 0, 0);
        // SAFETY: the pointers outlast the call, which allocates the key as a block.
        unsafe {
            let pool = self.raw();
            let status = mcas_find(
                pool, text, text_len, position, &mut key, &mut len, &mut found,
            );
            let _block = Block(key);
            let copy = |()| (array(key.cast(), len).to_vec(), found);
            check(status).map(copy).optional()
        }
    }

    /// Returns, in order, up to `limit` keys that match and are not below `from`. Start with an
    /// empty `from`.
    pub fn scan(&self, pattern: &Pattern, from: impl AsRef<[u8]>, limit: usize) -> Result<Page> {
        let ((text, text_len), (from, from_len)) = (span(&pattern.0), span(from.as_ref()));
        let (pool, limit, mut page) = (self.raw(), limit as u64, ptr::null_mut());
        // SAFETY: the call allocates the page and its keys as one block, which is freed last.
        unsafe {
            let status = mcas_scan(pool, text, text_len, from, from_len, limit, &mut page);
            check(status)?;
            let (_block, page) = (Block(page.cast()), &*page);
            let copy = |key: &mcas_bytes_t| array(key.data.cast(), key.length).to_vec();
            Ok(Page {
                keys: array(page.keys, page.count).iter().map(copy).collect(),
                next: (page.more != 0).then(|| copy(&page.next)),
            })
        }
    }

    /// Iterates over the keys that match, in order.
    pub fn keys(&self, pattern: &Pattern) -> Keys {
        self.keys_from(pattern, [])
    }

    /// As [`Pool::keys`], leaving out those below `from`.
    pub fn keys_from(&self, pattern: &Pattern, from: impl AsRef<[u8]>) -> Keys {
        Keys {
            pool: self.clone(),
            pattern: pattern.clone(),
            page: Vec::new().into_iter(),
            next_page: Some(from.as_ref().into()),
        }
    }
}

/// Part of a scan.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The keys, in order.
    pub keys: Vec<Vec<u8>>,
    /// Where the next page starts if further keys may match, even if this one is short or empty.
    pub next: Option<Vec<u8>>,
}

/// Keys in order, fetched a page at a time. One that exists throughout comes exactly once. An error
/// is the last item.
#[derive(Clone, Debug)]
#[must_use = "iterators are lazy"]
pub struct Keys {
    pool: Pool,
    pattern: Pattern,
    page: vec::IntoIter<Vec<u8>>,
    next_page: Option<Vec<u8>>,
}

impl Iterator for Keys {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(key) = self.page.next() {
                return Some(Ok(key));
            }
            let from = self.next_page.take()?;
            match self.pool.scan(&self.pattern, from, KEYS_PER_PAGE) {
                Ok(page) => (self.page, self.next_page) = (page.keys.into_iter(), page.next),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

impl FusedIterator for Keys {}
