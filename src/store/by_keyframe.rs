//! A table by keyframe number that takes no memory beyond its entries.

use std::ops::{Bound, Index, RangeBounds};
use voxroam_core::model::KeyframeId;

/// A sorted list with the methods of a `BTreeMap`, whose nodes would stay half empty since numbers come in order.
#[derive(Clone, Debug)]
pub struct ByKeyframe<T>(Vec<(KeyframeId, T)>);

impl<T> Default for ByKeyframe<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ByKeyframe<T> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains_key(&self, id: &KeyframeId) -> bool {
        self.find(*id).is_ok()
    }

    pub fn get(&self, id: &KeyframeId) -> Option<&T> {
        self.find(*id).ok().map(|at| &self.0[at].1)
    }

    pub fn get_mut(&mut self, id: &KeyframeId) -> Option<&mut T> {
        self.find(*id).ok().map(|at| &mut self.0[at].1)
    }

    pub fn insert(&mut self, id: KeyframeId, value: T) -> Option<T> {
        match self.find(id) {
            Ok(at) => return Some(std::mem::replace(&mut self.0[at].1, value)),
            Err(at) => self.0.insert(at, (id, value)),
        }
        None
    }

    pub fn remove(&mut self, id: &KeyframeId) -> Option<T> {
        self.find(*id).ok().map(|at| self.0.remove(at).1)
    }

    pub fn range(&self, ids: impl RangeBounds<KeyframeId>) -> Entries<'_, T> {
        let below = |id: &KeyframeId| self.0.partition_point(|(own, _)| own < id);
        let up_to = |id: &KeyframeId| self.0.partition_point(|(own, _)| own <= id);
        let start = match ids.start_bound() {
            Bound::Included(id) => below(id),
            Bound::Excluded(id) => up_to(id),
            Bound::Unbounded => 0,
        };
        let end = match ids.end_bound() {
            Bound::Included(id) => up_to(id),
            Bound::Excluded(id) => below(id),
            Bound::Unbounded => self.len(),
        };
        self.0[start..end.max(start)].iter().map(|(id, value)| (id, value))
    }

    pub fn iter(&self) -> Entries<'_, T> {
        self.range(..)
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &KeyframeId> + ExactSizeIterator + Clone {
        self.0.iter().map(|(id, _)| id)
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &T> + ExactSizeIterator + Clone {
        self.0.iter().map(|(_, value)| value)
    }

    pub fn last_key_value(&self) -> Option<(&KeyframeId, &T)> {
        self.iter().next_back()
    }

    fn find(&self, id: KeyframeId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&id, |(own, _)| *own)
    }
}

/// By rising number.
pub type Entries<'a, T> =
    std::iter::Map<std::slice::Iter<'a, (KeyframeId, T)>, fn(&(KeyframeId, T)) -> (&KeyframeId, &T)>;

impl<'a, T> IntoIterator for &'a ByKeyframe<T> {
    type Item = (&'a KeyframeId, &'a T);
    type IntoIter = Entries<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<T> Index<&KeyframeId> for ByKeyframe<T> {
    type Output = T;

    fn index(&self, id: &KeyframeId) -> &T {
        self.get(id).expect("the keyframe is in the table")
    }
}

impl<T> FromIterator<(KeyframeId, T)> for ByKeyframe<T> {
    fn from_iter<I: IntoIterator<Item = (KeyframeId, T)>>(entries: I) -> Self {
        let mut table = Self::default();
        for (id, value) in entries {
            table.insert(id, value);
        }
        table
    }
}

#[test]
fn the_table_answers_as_a_tree_does() {
    let (mut random, mut table, mut tree) =
        (fastrand::Rng::with_seed(1), ByKeyframe::default(), std::collections::BTreeMap::new());
    for step in 0..2000 {
        let [a, b, c] = [(); 3].map(|()| KeyframeId(random.u32(..60)));
        assert_eq!((table.insert(a, step), table.remove(&b)), (tree.insert(a, step), tree.remove(&b)));
        assert_eq!((table.get(&c), table.last_key_value()), (tree.get(&c), tree.last_key_value()));
        let (low, high) = (a.min(c), a.max(c));
        assert!(table.range(low..high).eq(tree.range(low..high)) && table.range(..=low).eq(tree.range(..=low)));
        assert!(table.iter().eq(&tree));
    }
}
