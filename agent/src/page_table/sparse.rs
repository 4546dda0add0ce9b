//! An array whose memory follows the values that it holds, however they are spread.
//!
//! Indices are cut into leaves. A leaf keeps its values side by side, in order, and knows which
//! offsets they belong to: from a list while they are few, and from a bitmap once that is smaller.

/// A longer leaf spreads its own hundred bytes over more of a thin volume's pages, and has more
/// values to shift at each insertion.
pub(super) const LEAF_INDICES: usize = 1 << 14;
const WORDS: usize = LEAF_INDICES / 64;

/// A list of this many offsets is as large as a bitmap.
const MAX_LISTED: usize = size_of::<Bitmap>() / size_of::<u16>();

#[derive(Clone)]
pub(crate) struct Sparse<T> {
    /// In order, and none of them empty.
    leaves: Vec<Leaf<T>>,
    len: u64,
}

#[derive(Clone)]
struct Leaf<T> {
    number: u32,
    offsets: Offsets,
    values: Vec<T>,
}

/// A leaf's number, and an offset in it.
fn split(index: u32) -> (u32, u16) {
    (index / LEAF_INDICES as u32, (index % LEAF_INDICES as u32) as u16)
}

impl<T> Default for Sparse<T> {
    fn default() -> Self {
        Self { leaves: Vec::new(), len: 0 }
    }
}

impl<T: Copy> Sparse<T> {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn get(&self, index: u32) -> Option<T> {
        let (number, offset) = split(index);
        let leaf = &self.leaves[self.find(number).ok()?];
        Some(leaf.values[leaf.offsets.find(offset).ok()?])
    }

    /// Returns the value that was there.
    pub fn insert(&mut self, index: u32, value: T) -> Option<T> {
        let (number, offset) = split(index);
        let at = self.find(number).unwrap_or_else(|at| {
            let empty = Leaf { number, offsets: Offsets::of(&[]), values: Vec::new() };
            insert_tightly(&mut self.leaves, at, empty);
            at
        });
        let leaf = &mut self.leaves[at];
        match leaf.offsets.find(offset) {
            Ok(rank) => Some(std::mem::replace(&mut leaf.values[rank], value)),
            Err(rank) => {
                leaf.offsets.insert(rank, offset);
                insert_tightly(&mut leaf.values, rank, value);
                self.len += 1;
                None
            }
        }
    }

    pub fn remove(&mut self, index: u32) -> Option<T> {
        let (number, offset) = split(index);
        let at = self.find(number).ok()?;
        let leaf = &mut self.leaves[at];
        let rank = leaf.offsets.find(offset).ok()?;
        let value = remove_tightly(&mut leaf.values, rank);
        leaf.offsets.remove(rank, offset, leaf.values.len());
        if leaf.values.is_empty() {
            remove_tightly(&mut self.leaves, at);
        }
        self.len -= 1;
        Some(value)
    }

    pub fn iter_from(&self, first: u32) -> impl Iterator<Item = (u32, T)> {
        let (Ok(at) | Err(at)) = self.find(split(first).0);
        let all = self.leaves[at..].iter().flat_map(|leaf| {
            let index = |offset| leaf.number * LEAF_INDICES as u32 + u32::from(offset);
            leaf.offsets.iter().map(index).zip(leaf.values.iter().copied())
        });
        all.skip_while(move |(index, _)| *index < first)
    }

    pub fn first_absent(&self) -> u64 {
        let is_full = |(leaf, number): &(&Leaf<T>, u32)| {
            leaf.number == *number && leaf.values.len() == LEAF_INDICES
        };
        let full = self.leaves.iter().zip(0..).take_while(is_full).count();
        let next = self.leaves.get(full).filter(|leaf| leaf.number as usize == full);
        full as u64 * LEAF_INDICES as u64
            + next.map_or(0, |leaf| leaf.offsets.first_absent()) as u64
    }

    /// Where a leaf is, or where it would go.
    fn find(&self, number: u32) -> Result<usize, usize> {
        match self.leaves.get(number as usize) {
            // Usually no earlier leaf is missing.
            Some(leaf) if leaf.number == number => Ok(number as usize),
            _ => self.leaves.binary_search_by_key(&number, |leaf| leaf.number),
        }
    }

    #[cfg(test)]
    pub fn heap_bytes(&self) -> usize {
        let of_leaf = |leaf: &Leaf<T>| {
            let offsets = match &leaf.offsets {
                Offsets::Listed(list) => list.capacity() * size_of::<u16>(),
                Offsets::Marked(_) => size_of::<Bitmap>(),
            };
            offsets + leaf.values.capacity() * size_of::<T>()
        };
        self.leaves.capacity() * size_of::<Leaf<T>>()
            + self.leaves.iter().map(of_leaf).sum::<usize>()
    }
}

/// Grows by a sixteenth, where a `Vec` would double.
fn insert_tightly<T>(list: &mut Vec<T>, at: usize, value: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 16 + 1);
    }
    list.insert(at, value);
}

fn remove_tightly<T>(list: &mut Vec<T>, at: usize) -> T {
    let value = list.remove(at);
    if list.capacity() - list.len() > list.len() / 8 + 1 {
        list.shrink_to_fit();
    }
    value
}

/// The offsets that have values. One's *rank* is how many others are below it.
#[derive(Clone)]
enum Offsets {
    Listed(Vec<u16>),
    Marked(Box<Bitmap>),
}

#[derive(Clone)]
struct Bitmap {
    words: [u64; WORDS],
    /// How many bits are set in the words before each.
    ranks: [u16; WORDS],
}

/// An offset's word, and its bit in that.
fn mark_of(offset: u16) -> (usize, u64) {
    (usize::from(offset / 64), 1 << (offset % 64))
}

impl Offsets {
    fn of(ascending: &[u16]) -> Self {
        if ascending.len() <= MAX_LISTED {
            return Self::Listed(ascending.to_vec());
        }
        let mut bitmap = Box::new(Bitmap { words: [0; WORDS], ranks: [0; WORDS] });
        for (word, bit) in ascending.iter().copied().map(mark_of) {
            bitmap.words[word] |= bit;
        }
        for word in 1..WORDS {
            bitmap.ranks[word] =
                bitmap.ranks[word - 1] + bitmap.words[word - 1].count_ones() as u16;
        }
        Self::Marked(bitmap)
    }

    /// The rank that an offset has, or that it would have.
    fn find(&self, offset: u16) -> Result<usize, usize> {
        match self {
            // A drive fills from its first slot, and most volumes from their first page.
            Self::Listed(list) if list.get(usize::from(offset)) == Some(&offset) => {
                Ok(offset.into())
            }
            Self::Listed(list) => list.binary_search(&offset),
            Self::Marked(bitmap) => {
                let (word, bit) = mark_of(offset);
                let below = (bitmap.words[word] & (bit - 1)).count_ones() as usize;
                let rank = usize::from(bitmap.ranks[word]) + below;
                if bitmap.words[word] & bit != 0 { Ok(rank) } else { Err(rank) }
            }
        }
    }

    fn insert(&mut self, rank: usize, offset: u16) {
        match self {
            Self::Listed(list) => {
                insert_tightly(list, rank, offset);
                if list.len() > MAX_LISTED {
                    *self = Self::of(list);
                }
            }
            Self::Marked(bitmap) => {
                let (word, bit) = mark_of(offset);
                bitmap.words[word] |= bit;
                bitmap.ranks[word + 1..].iter_mut().for_each(|rank| *rank += 1);
            }
        }
    }

    /// `left` offsets remain afterwards.
    fn remove(&mut self, rank: usize, offset: u16, left: usize) {
        match self {
            Self::Listed(list) => _ = remove_tightly(list, rank),
            Self::Marked(bitmap) => {
                let (word, bit) = mark_of(offset);
                bitmap.words[word] &= !bit;
                bitmap.ranks[word + 1..].iter_mut().for_each(|rank| *rank -= 1);
                // Not at once, or one page that comes and goes would convert the leaf each time.
                if left < MAX_LISTED * 7 / 8 {
                    *self = Self::of(&Vec::from_iter(self.iter()));
                }
            }
        }
    }

    fn iter(&self) -> impl Iterator<Item = u16> {
        let (listed, words): (&[u16], &[u64]) = match self {
            Self::Listed(list) => (list, &[]),
            Self::Marked(bitmap) => (&[], &bitmap.words),
        };
        let marked = words.iter().zip(0u16..).flat_map(|(&(mut bits), word)| {
            std::iter::from_fn(move || {
                let lowest = (bits != 0).then(|| word * 64 + bits.trailing_zeros() as u16)?;
                bits &= bits - 1;
                Some(lowest)
            })
        });
        listed.iter().copied().chain(marked)
    }

    fn first_absent(&self) -> usize {
        match self {
            Self::Listed(list) => list.iter().zip(0..).take_while(|(at, rank)| *at == rank).count(),
            Self::Marked(bitmap) => {
                let full = bitmap.words.iter().take_while(|&&word| word == u64::MAX).count();
                full * 64 + bitmap.words.get(full).map_or(0, |word| word.trailing_ones() as usize)
            }
        }
    }
}

/// Takes values in ascending order, and allocates each leaf once, at its final size.
pub(super) struct Appender<T> {
    done: Sparse<T>,
    last: Option<u32>,
    offsets: Vec<u16>,
    values: Vec<T>,
}

impl<T> Default for Appender<T> {
    fn default() -> Self {
        Self { done: Sparse::default(), last: None, offsets: Vec::new(), values: Vec::new() }
    }
}

impl<T: Copy> Appender<T> {
    pub fn push(&mut self, index: u32, value: T) {
        assert!(self.last < Some(index), "index {index} is out of order");
        let (number, offset) = split(index);
        if self.last.is_some_and(|last| split(last).0 != number) {
            self.close_leaf();
        }
        self.last = Some(index);
        self.offsets.push(offset);
        self.values.push(value);
    }

    pub fn finish(mut self) -> Sparse<T> {
        self.close_leaf();
        self.done.leaves.shrink_to_fit();
        self.done
    }

    fn close_leaf(&mut self) {
        let Some((number, _)) = self.last.map(split) else { return };
        let (offsets, values) = (Offsets::of(&self.offsets), self.values.clone());
        self.done.len += values.len() as u64;
        self.done.leaves.push(Leaf { number, offsets, values });
        self.offsets.clear();
        self.values.clear();
    }
}
