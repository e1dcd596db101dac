//! The honest range: for each key, the lowest and the highest value of an honest source.
//!
//! It comes from the tables themselves and from nothing that the run produced.

use bucketline_oracle::{Cells, Feed, Value};

/// How many of the values that lie outside a message shows.
const EXAMPLES: usize = 3;

pub struct HonestRange<'a> {
    feed: &'a Feed,
    /// `None` for a key that no honest source has, so that any value for it is outside.
    bounds: Vec<Option<(Value, Value)>>,
}

impl<'a> HonestRange<'a> {
    /// The range of no source at all.
    pub fn new(feed: &'a Feed) -> Self {
        Self { feed, bounds: vec![None; feed.keys().count()] }
    }

    pub fn include(&mut self, table: &Cells) {
        for (bounds, &cell) in self.bounds.iter_mut().zip(table.iter()) {
            let Some(value) = cell else { continue };
            let (low, high) = bounds.unwrap_or((value, value));
            *bounds = Some((low.min(value), high.max(value)));
        }
    }

    /// The positions and values of the `cells` that lie outside.
    pub fn outside(&self, cells: &Cells) -> impl Iterator<Item = (usize, Value)> {
        let values = cells.iter().enumerate().filter_map(|(at, cell)| Some((at, (*cell)?)));
        values.filter(|&(at, value)| {
            self.bounds[at].is_none_or(|(low, high)| !(low..=high).contains(&value))
        })
    }

    /// Says how `cells` leave the range, if they do.
    pub fn objection(&self, cells: &Cells) -> Option<String> {
        let show = |value| self.feed.precision().display(value);
        let describe = |(at, value): (usize, Value)| {
            let (key, value) = (self.feed.keys().describe([at]), show(value));
            match self.bounds[at] {
                Some((low, high)) => {
                    format!("{key} is {value}, not {} to {}", show(low), show(high))
                }
                None => format!("{key} is {value}, and no honest source has it"),
            }
        };
        let examples: Vec<_> = self.outside(cells).take(EXAMPLES).map(describe).collect();
        (!examples.is_empty()).then(|| {
            let (count, all) = (self.outside(cells).count(), cells.len());
            format!("{count} of {all} values lie outside the honest range: {}", examples.join("; "))
        })
    }
}

#[cfg(test)]
mod tests {
    use bucketline_oracle::{KeyList, Precision};

    use super::*;

    #[test]
    fn the_ends_are_inside_and_a_value_from_nowhere_is_not() {
        let cells = |units: [Option<i64>; 5]| -> Cells {
            units.into_iter().map(|units| Value::from_units(units?)).collect()
        };
        let keys = KeyList::new(["a", "b", "c", "d", "e"]).unwrap();
        let feed = Feed::new("test", keys, Precision::try_from(0).unwrap());
        let mut range = HonestRange::new(&feed);
        range.include(&cells([Some(-1), Some(5), Some(1), None, Some(1)]));
        range.include(&cells([Some(1), Some(3), None, None, Some(1)]));

        assert_eq!(range.objection(&cells([Some(-1), Some(5), Some(1), None, None])), None);
        let stray = cells([Some(-2), Some(6), Some(1), Some(0), None]);
        assert_eq!(
            range.objection(&stray).unwrap(),
            "3 of 5 values lie outside the honest range: \"a\" is -2, not -1 to 1; \"b\" is 6, not \
             3 to 5; \"d\" is 0, and no honest source has it"
        );
    }
}
