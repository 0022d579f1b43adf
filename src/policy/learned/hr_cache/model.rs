//! Boosted trees: trained by forust, then laid out flat so that a prediction takes no branch.

use anyhow::{anyhow, ensure};
use forust_ml::{GradientBooster, Matrix, tree::Tree};

use serde::{Deserialize, Serialize};

use super::history::{FEATURES, Features};

const LEARNING_RATE: f32 = 0.3;
const BINS: u16 = 32;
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
}

impl Model {
    pub fn train(rows: &[Features], friendly: &[bool], trees: usize, depth: usize) -> anyhow::Result<Self> {
        let mut model = Self { depth, base: 0.0, splits: Vec::new(), leaves: Vec::new() };
        // With one class there is nothing to tell apart, and the order stays LRU's.
        if friendly.contains(&true) && friendly.contains(&false) {
            let booster = boost(rows, friendly, trees, depth)?;
            model.base = booster.base_score as f32;
            booster.trees.iter().for_each(|tree| model.add(tree));
        }
        ensure!(
            model.leaves.iter().chain([&model.base]).all(|weight| weight.is_finite()),
            "the model is not finite"
        );
        Ok(model)
    }

    pub fn from_json(json: &[u8]) -> anyhow::Result<Self> {
        let model: Self = serde_json::from_slice(json)?;
        ensure!(
            model.depth <= 8 && model.splits.iter().all(|split| usize::from(split.feature) < FEATURES),
            "its trees are malformed"
        );
        Ok(model)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.splits) + size_of_val(&*self.leaves)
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
        trees.fold(self.base, |score, (splits, leaves)| {
            let leaf = (0..self.depth).fold(1, |node, _| {
                let Split { feature, threshold } = splits[node];
                2 * node + usize::from(u16::from(features[usize::from(feature)]) >= threshold)
            });
            score + leaves[leaf - width]
        })
    }

    fn add(&mut self, tree: &Tree) {
        let width = 1 << self.depth;
        // The node at each position of the complete tree. An early leaf fills all positions below it.
        let mut nodes = vec![0; 2 * width];
        for place in 0..width {
            let node = &tree.nodes[nodes[place]];
            self.splits.push(Split {
                feature: node.split_feature as u16,
                threshold: node.split_value.ceil() as u16,
            });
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

fn boost(
    rows: &[Features],
    friendly: &[bool],
    trees: usize,
    depth: usize,
) -> anyhow::Result<GradientBooster> {
    let mut booster = GradientBooster::default()
        .set_iterations(trees)
        .set_max_depth(depth)
        .set_learning_rate(LEARNING_RATE)
        .set_nbins(BINS)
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
    fn the_flat_trees_score_as_the_library_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let rows: Vec<Features> = (0..2000).map(|_| std::array::from_fn(|_| random.u8(..))).collect();
        let friendly: Vec<bool> =
            rows.iter().map(|row| row[0] < 90 || (row[33] > 200 && random.bool())).collect();
        let model = Model::train(&rows, &friendly, 8, 5).unwrap();
        let columns = by_column(&rows);
        let expected =
            boost(&rows, &friendly, 8, 5).unwrap().predict(&Matrix::new(&columns, 2000, FEATURES), false);
        for (row, expected) in rows.iter().zip(expected) {
            assert!((f64::from(model.score(row)) - expected).abs() < 1e-4);
            assert!(row[0] >= 80 || expected > 0.0);
        }
    }
}
