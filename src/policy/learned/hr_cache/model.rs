//! Boosted trees: trained by forust, then laid out flat so that a prediction takes no branch.

use anyhow::{anyhow, ensure};
use forust_ml::{GradientBooster, Matrix, tree::Tree};
use serde::{Deserialize, Serialize};

use super::history::{FEATURES, Features};
use super::params::HrCacheParams;

/// A complete tree of this depth has 256 leaves. Deeper ones are linked.
const MAX_FLAT_DEPTH: usize = 8;
/// What training takes for each row: its features as numbers and as bins, its label and gradients.
pub const TRAINING_BYTES_PER_ROW: usize = FEATURES * (size_of::<f64>() + size_of::<u16>()) + 64;

/// A request goes right if its feature is at least the threshold.
#[derive(Clone, Copy, Deserialize, Serialize)]
struct Split {
    feature: u16,
    threshold: u16,
}

#[derive(Deserialize, Serialize)]
pub struct Model {
    depth: usize,
    base: f32,
    /// Complete trees, one after another. Node `n` has the children `2n` and `2n + 1`.
    splits: Vec<Split>,
    leaves: Vec<f32>,
    #[serde(default)]
    linked: Vec<Vec<Node>>,
}

/// Of a linked tree. A node's children come after it.
#[derive(Clone, Copy, Deserialize, Serialize)]
enum Node {
    Leaf(f32),
    Branch(Split, [u32; 2]),
}

impl Split {
    fn of(tree: &Tree, index: usize) -> Self {
        let node = &tree.nodes[index];
        Self { feature: node.split_feature as u16, threshold: node.split_value.ceil() as u16 }
    }

    #[inline(always)]
    fn side(self, features: &Features) -> usize {
        usize::from(u16::from(features[usize::from(self.feature)]) >= self.threshold)
    }
}

fn link(tree: &Tree) -> Vec<Node> {
    let node = |index: usize| {
        let node = &tree.nodes[index];
        if node.is_leaf {
            Node::Leaf(node.weight_value)
        } else {
            Node::Branch(Split::of(tree, index), [node.left_child as u32, node.right_child as u32])
        }
    };
    (0..tree.nodes.len()).map(node).collect()
}

fn is_well_linked(tree: &[Node]) -> bool {
    let is_sound = |(index, node): (usize, &Node)| match *node {
        Node::Leaf(weight) => weight.is_finite(),
        Node::Branch(split, children) => {
            usize::from(split.feature) < FEATURES
                && children.iter().all(|&child| (index + 1..tree.len()).contains(&(child as usize)))
        }
    };
    !tree.is_empty() && tree.iter().enumerate().all(is_sound)
}

fn linked_score(tree: &[Node], features: &Features) -> f32 {
    let mut index = 0;
    loop {
        match tree[index] {
            Node::Leaf(weight) => return weight,
            Node::Branch(split, children) => index = children[split.side(features)] as usize,
        }
    }
}

impl Model {
    pub fn train(rows: &[Features], friendly: &[bool], params: &HrCacheParams) -> anyhow::Result<Self> {
        let mut model = Self {
            depth: params.depth.min(MAX_FLAT_DEPTH),
            linked: Vec::new(),
            base: 0.0,
            splits: Vec::new(),
            leaves: Vec::new(),
        };
        // With one class there is nothing to tell apart, and the order stays LRU's.
        if friendly.contains(&true) && friendly.contains(&false) {
            let booster = boost(rows, friendly, params)?;
            model.base = booster.base_score as f32;
            for tree in &booster.trees {
                if params.depth <= MAX_FLAT_DEPTH { model.add(tree) } else { model.linked.push(link(tree)) }
            }
        }
        ensure!(
            model.leaves.iter().chain([&model.base]).all(|weight| weight.is_finite())
                && model.linked.iter().all(|tree| is_well_linked(tree)),
            "the model is not finite"
        );
        Ok(model)
    }

    pub fn from_json(json: &[u8]) -> anyhow::Result<Self> {
        let model: Self = serde_json::from_slice(json)?;
        ensure!(
            model.depth <= MAX_FLAT_DEPTH
                && model.linked.iter().all(|tree| is_well_linked(tree))
                && model.splits.iter().all(|split| usize::from(split.feature) < FEATURES),
            "its trees are malformed"
        );
        Ok(model)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.splits)
            + size_of_val(&*self.leaves)
            + self.linked.iter().map(|tree| size_of_val(&tree[..])).sum::<usize>()
    }

    /// If friendly requests are rare, even the best may score below even odds. So the threshold is
    /// `min(base, 0) / 2`, where `base` is the window's log-odds.
    pub fn is_averse(&self, features: &Features) -> bool {
        self.score(features) < self.base.min(0.0) / 2.0
    }

    /// The log-odds that the request is cache-friendly.
    fn score(&self, features: &Features) -> f32 {
        let width = 1 << self.depth;
        let trees = self.splits.chunks_exact(width).zip(self.leaves.chunks_exact(width));
        let linked: f32 = self.linked.iter().map(|tree| linked_score(tree, features)).sum();
        trees.fold(self.base + linked, |score, (splits, leaves)| {
            let leaf = (0..self.depth).fold(1, |node, _| 2 * node + splits[node].side(features));
            score + leaves[leaf - width]
        })
    }

    fn add(&mut self, tree: &Tree) {
        let width = 1 << self.depth;
        // The node at each position of the complete tree. An early leaf fills all positions below it.
        let mut nodes = vec![0; 2 * width];
        for place in 0..width {
            let node = &tree.nodes[nodes[place]];
            self.splits.push(Split::of(tree, nodes[place]));
            if place > 0 {
                let children =
                    if node.is_leaf { [nodes[place]; 2] } else { [node.left_child, node.right_child] };
                nodes[2 * place..][..2].copy_from_slice(&children);
            }
        }
        self.leaves.extend(nodes[width..].iter().map(|&node| tree.nodes[node].weight_value));
    }
}

fn by_column(rows: &[Features]) -> Vec<f64> {
    let mut columns = Vec::with_capacity(rows.len() * FEATURES);
    (0..FEATURES).for_each(|feature| columns.extend(rows.iter().map(|row| f64::from(row[feature]))));
    columns
}

fn boost(rows: &[Features], friendly: &[bool], params: &HrCacheParams) -> anyhow::Result<GradientBooster> {
    let mut booster = GradientBooster::default()
        .set_iterations(params.trees)
        .set_max_depth(params.depth)
        .set_learning_rate(params.learning_rate as f32)
        .set_nbins(params.bins as u16)
        .set_allow_missing_splits(false)
        .set_parallel(false);
    let labels: Vec<f64> = friendly.iter().map(|&friendly| f64::from(friendly)).collect();
    (booster.fit_unweighted(&Matrix::new(&by_column(rows), rows.len(), FEATURES), &labels, None))
        .map_err(|error| anyhow!("cannot train the trees: {error}"))?;
    Ok(booster)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flat_and_linked_trees_score_as_the_library_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let rows: Vec<Features> = (0..2000).map(|_| std::array::from_fn(|_| random.u8(..))).collect();
        let friendly: Vec<bool> =
            rows.iter().map(|row| row[0] < 90 || (row[33] > 200 && random.bool())).collect();
        for depth in [5, 50] {
            let (params, columns) =
                (HrCacheParams { trees: 8, depth, ..HrCacheParams::default() }, by_column(&rows));
            let model = Model::from_json(
                &serde_json::to_vec(&Model::train(&rows, &friendly, &params).unwrap()).unwrap(),
            )
            .unwrap();
            let expected = boost(&rows, &friendly, &params)
                .unwrap()
                .predict(&Matrix::new(&columns, 2000, FEATURES), false);
            for (row, expected) in rows.iter().zip(expected) {
                assert!((f64::from(model.score(row)) - expected).abs() < 1e-4);
                assert!(row[0] >= 80 || expected > 0.0);
            }
        }
    }
}
