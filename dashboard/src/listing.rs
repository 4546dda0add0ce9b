//! A long list that is searched, sorted and cut into pages here, so that a browser gets one page.
//!
//! Each order is worked out once, however many browsers ask for it.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const MAX_PAGE_ROWS: usize = 50;
/// The words of a search beyond this many are ignored.
const MAX_WORDS: usize = 8;
/// The order by requests to the selection's drive. It differs by drive, so it is not kept.
const ON_DRIVE: &str = "here";

/// A column's name, and the order of two rows in it.
pub type Column<T> = (&'static str, fn(&T, &T) -> Ordering);

/// An item of a list.
pub trait Row: Clone + Send + Sync + 'static {
    /// What it can be sorted by.
    const COLUMNS: &'static [Column<Self>];

    /// What a search looks in, besides the conditions.
    fn text(&self) -> String;

    /// The words that say how it stands, by which the list can be narrowed.
    fn conditions(&self) -> &[String];

    /// Whether it belongs to exactly this thing.
    fn is_in(&self, _scope: Scope<'_>) -> bool {
        false
    }

    /// Its requests per second to the drive of this name, if they are known.
    fn requests_to(&self, _drive: &str) -> Option<f64> {
        None
    }
}

/// A thing to whose rows a link narrows a list. Unlike a search, it matches whole names only.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope<'a> {
    Node(&'a str),
    Drive(&'a str),
    Volume(&'a str),
    Plan(&'a str),
}

/// Which rows a browser wants.
#[derive(Debug, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// Words that must all occur in a row, in any letter case.
    search: String,
    /// A condition that it must have.
    only: String,
    /// Each of these four is a [`Scope`], unless it is empty.
    node: String,
    drive: String,
    volume: String,
    plan: String,
    /// A column, after a `-` for descending order. Anything else leaves the list's own order.
    sort: String,
    /// From 1. One past the end gives the last.
    page: usize,
    size: usize,
}

impl Default for Selection {
    fn default() -> Self {
        let (search, only, node, drive, volume, plan, sort) = Default::default();
        Self { search, only, node, drive, volume, plan, sort, page: 1, size: MAX_PAGE_ROWS }
    }
}

impl Selection {
    fn scopes<'a>(&'a self) -> Vec<Scope<'a>> {
        let given = |name: &'a String| Some(name.as_str()).filter(|name| !name.is_empty());
        let scopes = [
            given(&self.node).map(Scope::Node),
            given(&self.drive).map(Scope::Drive),
            given(&self.volume).map(Scope::Volume),
            given(&self.plan).map(Scope::Plan),
        ];
        scopes.into_iter().flatten().collect()
    }
}

/// The selected rows.
#[derive(Debug, Serialize)]
pub struct Page<T> {
    pub rows: Vec<T>,
    page: usize,
    size: usize,
    /// The rows on all pages of the selection.
    matching: usize,
    /// The rows within the selection's scopes, before its search and its condition.
    total: usize,
    /// How many of those have each condition.
    conditions: BTreeMap<String, usize>,
}

/// The positions of the rows in some order.
type Order = Arc<[usize]>;

/// The whole list.
pub struct Listing<T> {
    rows: Vec<T>,
    /// Each row's text and conditions, in lower case.
    texts: Vec<String>,
    conditions: BTreeMap<String, usize>,
    /// By column, if any, and whether it descends.
    orders: Mutex<HashMap<(Option<&'static str>, bool), Order>>,
}

impl<T: Row> Listing<T> {
    pub fn new(rows: Vec<T>) -> Self {
        let text = |row: &T| format!("{} {}", row.text(), row.conditions().join(" "));
        let texts = rows.iter().map(|row| text(row).to_lowercase()).collect();
        let conditions = count_conditions(rows.iter());
        Self { rows, texts, conditions, orders: Mutex::default() }
    }

    pub fn rows(&self) -> &[T] {
        &self.rows
    }

    pub fn page(&self, selection: &Selection) -> Page<T> {
        let search = selection.search.to_lowercase();
        let words: Vec<_> = search.split_whitespace().take(MAX_WORDS).collect();
        let matches = |&at: &usize| {
            (selection.only.is_empty() || self.rows[at].conditions().contains(&selection.only))
                && words.iter().all(|word| self.texts[at].contains(word))
        };
        let (scopes, mut matching) = (selection.scopes(), self.order(&selection.sort).to_vec());
        matching.retain(|&at| scopes.iter().all(|&scope| self.rows[at].is_in(scope)));
        let total = matching.len();
        let conditions = match scopes.is_empty() {
            true => self.conditions.clone(),
            false => count_conditions(matching.iter().map(|&at| &self.rows[at])),
        };
        matching.retain(matches);
        if selection.sort.trim_start_matches('-') == ON_DRIVE {
            let sign = if selection.sort.starts_with('-') { -1.0 } else { 1.0 };
            let key = |at: usize| sign * self.rows[at].requests_to(&selection.drive).unwrap_or(0.0);
            matching.sort_by(|&a, &b| key(a).total_cmp(&key(b)));
        }
        let size = selection.size.clamp(1, MAX_PAGE_ROWS);
        let page = selection.page.clamp(1, matching.len().div_ceil(size).max(1));
        let shown = matching.iter().skip((page - 1) * size).take(size);
        Page {
            rows: shown.map(|&at| self.rows[at].clone()).collect(),
            page,
            size,
            matching: matching.len(),
            total,
            conditions,
        }
    }

    /// Equal rows keep the list's own order in both directions, so they hold still on the page.
    fn order(&self, sort: &str) -> Order {
        let (name, descends) = sort.strip_prefix('-').map_or((sort, false), |name| (name, true));
        let column = T::COLUMNS.iter().find(|(ours, _)| *ours == name);
        let mut orders = self.orders.lock();
        let order = orders.entry((column.map(|(name, _)| *name), descends)).or_insert_with(|| {
            let mut order: Vec<_> = (0..self.rows.len()).collect();
            if let Some((_, compare)) = column {
                order.sort_by(|&a, &b| {
                    let (first, second) = if descends { (b, a) } else { (a, b) };
                    compare(&self.rows[first], &self.rows[second])
                });
            }
            order.into()
        });
        Arc::clone(order)
    }
}

fn count_conditions<'a, T: Row>(rows: impl Iterator<Item = &'a T>) -> BTreeMap<String, usize> {
    let mut conditions = BTreeMap::new();
    for condition in rows.flat_map(T::conditions) {
        *conditions.entry(condition.clone()).or_default() += 1;
    }
    conditions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone)]
    struct Numbered(usize, Vec<String>);

    impl Row for Numbered {
        const COLUMNS: &'static [Column<Self>] = &[("third", |a, b| (a.0 % 3).cmp(&(b.0 % 3)))];

        fn text(&self) -> String {
            format!("Row-{}", self.0)
        }

        fn conditions(&self) -> &[String] {
            &self.1
        }
    }

    fn select(change: impl FnOnce(&mut Selection)) -> (Vec<usize>, Page<Numbered>) {
        let parity = |number: usize| vec![["even", "odd"][number % 2].to_owned()];
        let listing = Listing::new((0..120).map(|n| Numbered(n, parity(n))).collect());
        let mut selection = Selection { size: 4, ..Selection::default() };
        change(&mut selection);
        let page = listing.page(&selection);
        (page.rows.iter().map(|row| row.0).collect(), page)
    }

    #[test]
    fn a_search_needs_every_word_in_any_case() {
        let (rows, page) = select(|it| it.search = " ROW-11  odd".into());
        assert_eq!((rows, page.matching, page.total), (vec![11, 111, 113, 115], 6, 120));
        assert_eq!(page.conditions["odd"], 60);
        assert_eq!(select(|it| it.only = "even".into()).0, [0, 2, 4, 6]);
        assert_eq!(select(|it| it.only = "eve".into()).1.matching, 0);
    }

    #[test]
    fn equal_rows_keep_their_order_in_both_directions() {
        assert_eq!(select(|it| it.sort = "third".into()).0, [0, 3, 6, 9]);
        assert_eq!(select(|it| it.sort = "-third".into()).0, [2, 5, 8, 11]);
        assert_eq!(select(|it| it.sort = "-unknown".into()).0, [0, 1, 2, 3]);
    }

    #[test]
    fn pages_and_sizes_out_of_range_give_the_nearest() {
        let (rows, page) = select(|it| it.page = usize::MAX);
        assert_eq!((rows, page.page), (vec![116, 117, 118, 119], 30));
        assert_eq!(select(|it| (it.page, it.size) = (0, 0)).0, [0]);
        assert_eq!(select(|it| it.size = usize::MAX).0.len(), MAX_PAGE_ROWS);
    }
}
