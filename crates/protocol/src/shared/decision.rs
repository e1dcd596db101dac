//! The paper's decision tree: finding the true one among strings that disagree, for a bit each.
//!
//! Every inner [`Node`] names a bit that separates its strings. A tree over m strings has m − 1 of
//! them, all queried in one batch. Each answer refutes the strings on one side of its node, which
//! leaves one: the true string, provided that it was among them.
//!
//! Strings wait in the store, and are read back a frame at a time.

use crate::contract::{Context, Held};

/// A separating bit.
pub(crate) struct Node {
    pub(crate) bit: u64,
    /// Its value in each of the bodies that it separates.
    pub(crate) values: Vec<bool>,
}

impl Node {
    /// Separates `bodies` of one range, which are not all the same. A tree of just this node is
    /// what `witness` calls a probe.
    pub(crate) fn separate(cx: &mut Context, bodies: &[&Held]) -> Self {
        let first = bodies[0];
        let other = bodies.iter().find(|body| body.id != first.id).unwrap_or(&first);
        // Bodies are held apart only if they differ, so they do unless the store has failed.
        let bit = first.range.first_difference(&cx.held_body(first), &cx.held_body(other));
        let bit = bit.unwrap_or(first.range.start);
        Self { bit, values: bodies.iter().map(|body| value(cx, body, bit)).collect() }
    }
}

fn value(cx: &mut Context, body: &Held, bit: u64) -> bool {
    body.range.bit(&cx.held_body(body), bit)
}

/// A decision tree over distinct strings of one segment, each given as its slices in order.
pub(crate) struct Tree {
    strings: usize,
    /// Each inner node, with the strings below it.
    inner: Vec<(Node, Vec<usize>)>,
}

impl Tree {
    /// The paper's ConstructDecisionTree.
    pub(crate) fn construct(cx: &mut Context, strings: &[Vec<&Held>]) -> Self {
        let mut inner = Vec::new();
        let mut subtrees = vec![(0..strings.len()).collect::<Vec<_>>()];
        while let Some(below) = subtrees.pop() {
            let at = |slice: usize| below.iter().map(move |&string| strings[string][slice]);
            let differ =
                |&slice: &usize| at(slice).any(|body| body.id != strings[below[0]][slice].id);
            let Some(slice) = (0..strings[0].len()).find(differ) else { continue };
            let node = Node::separate(cx, &at(slice).collect::<Vec<_>>());
            for side in [false, true] {
                let on_side = below.iter().zip(&node.values).filter(|&(_, &value)| value == side);
                let subtree: Vec<_> = on_side.map(|(&string, _)| string).collect();
                subtrees.extend((2..below.len()).contains(&subtree.len()).then_some(subtree));
            }
            inner.push((node, below));
        }
        Self { strings: strings.len(), inner }
    }

    /// The bits to query.
    pub(crate) fn bits(&self) -> impl ExactSizeIterator<Item = u64> {
        self.inner.iter().map(|(node, _)| node.bit)
    }

    /// The strings that the source's `answers` contradict, each with such a bit. Some come twice.
    pub(crate) fn refuted(&self, answers: &[bool]) -> impl Iterator<Item = (usize, u64)> {
        self.inner.iter().zip(answers).flat_map(|((node, below), &answer)| {
            let wrong = below.iter().zip(&node.values).filter(move |&(_, &value)| value != answer);
            wrong.map(|(&string, _)| (string, node.bit))
        })
    }

    /// The paper's Determine: the leaf that the `answers` lead to. `None` if an answer from another
    /// branch contradicts it, which shows that the true string was not in the tree.
    pub(crate) fn determine(
        &self,
        cx: &mut Context,
        strings: &[Vec<&Held>],
        answers: &[bool],
    ) -> Option<usize> {
        let mut standing = vec![true; self.strings];
        self.refuted(answers).for_each(|(string, _)| standing[string] = false);
        let leaf = standing.iter().position(|&stands| stands)?;
        let agrees = |(bit, &answer): (u64, &bool)| {
            let slice = strings[leaf].partition_point(|body| body.range.end <= bit);
            value(cx, strings[leaf][slice], bit) == answer
        };
        self.bits().zip(answers).all(agrees).then_some(leaf)
    }
}
