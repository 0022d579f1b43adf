//! BSARec (Shin, Choi, Wi and Park, 2024), made causal: self-attention beside a filter that rescales
//! the sequence's high frequencies.

use candle_core::{D, Device, Result, Tensor};
use candle_nn::ops::softmax;

use super::params::CarisParams;
use super::{FEATURES, Token};
use crate::learn::weights::{Dense, Weights};

const HEADS: usize = 4;
/// Frequencies up to this one are low: the paper's c of 5 counts the negative ones too.
const LOW_FREQUENCIES: usize = 2;
/// The filter's share beside attention.
const ALPHA: f64 = 0.7;

struct Norm {
    scale: Tensor,
    shift: Tensor,
}

impl Norm {
    fn new(name: &str, width: usize, weights: &mut Weights) -> Result<Self> {
        Ok(Self {
            scale: weights.table(&format!("{name}.scale"), 1, width, 1.0)?,
            shift: weights.table(&format!("{name}.shift"), 1, width, 0.0)?,
        })
    }

    /// candle's fused layer norm has no gradient.
    fn apply(&self, rows: &Tensor) -> Result<Tensor> {
        candle_nn::ops::layer_norm_slow(rows, &self.scale, &self.shift, 1e-5)
    }
}

struct Layer {
    /// Squared, it rescales the high frequencies.
    beta: Tensor,
    queries_keys_values: Dense,
    merge: Dense,
    feed_forward: [Dense; 2],
    norms: [Norm; 3],
}

pub struct Encoder {
    keys: Tensor,
    positions: Tensor,
    features: Dense,
    layers: Vec<Layer>,
    low_pass: Tensor,
    /// Added to attention's scores, to hide later positions.
    future: Tensor,
    pub length: usize,
}

/// A square matrix whose entry for a position and one `distance` before it is `past(distance)`.
fn causal(length: usize, past: impl Fn(usize) -> f32, future: f32) -> Result<Tensor> {
    let entries =
        (0..length * length).map(|index| (index / length).checked_sub(index % length).map_or(future, &past));
    Tensor::from_vec(entries.collect(), (length, length), &Device::Cpu)
}

impl Encoder {
    pub fn new(params: &CarisParams, weights: &mut Weights) -> Result<Self> {
        let (width, length) = (params.width, params.history_window + params.inference_window);
        let layer = |number| {
            let name = |part| format!("layer{number}.{part}");
            Ok(Layer {
                beta: weights.table(&name("beta"), 1, width, 1.0)?,
                queries_keys_values: weights.dense(&name("attention"), width, 3 * width)?,
                merge: weights.dense(&name("merge"), width, width)?,
                feed_forward: [
                    weights.dense(&name("up"), width, 2 * width)?,
                    weights.dense(&name("down"), 2 * width, width)?,
                ],
                norms: [
                    Norm::new(&name("norm1"), width, weights)?,
                    Norm::new(&name("norm2"), width, weights)?,
                    Norm::new(&name("norm3"), width, weights)?,
                ],
            })
        };
        // A Fourier transform of the whole sequence would leak future tokens. So each position takes the
        // last value of the low-passed window that ends there, which equals this causal convolution.
        let kernel = |distance: usize| {
            let wave =
                |frequency| (std::f32::consts::TAU * (frequency * distance) as f32 / length as f32).cos();
            (1.0 + 2.0 * (1..=LOW_FREQUENCIES).map(wave).sum::<f32>()) / length as f32
        };
        Ok(Self {
            layers: (0..params.layers).map(layer).collect::<Result<_>>()?,
            keys: weights.table("keys", params.buckets, width, 0.0)?,
            positions: weights.table("positions", length, width, 0.0)?,
            features: weights.dense("features", FEATURES, width)?,
            low_pass: causal(length, kernel, 0.0)?,
            future: causal(length, |_| 0.0, -1e8)?,
            length,
        })
    }

    /// Takes whole sequences, one after another, and gives a row for each token.
    pub fn apply(&self, tokens: &[Token]) -> Result<Tensor> {
        let (buckets, width) = self.keys.dims2()?;
        let shape = (tokens.len() / self.length, self.length, width);
        let keys = Tensor::from_iter(
            tokens.iter().map(|token| (token.hash >> 32) as u32 % buckets as u32),
            &Device::Cpu,
        )?;
        let features = Tensor::from_vec(
            tokens.iter().flat_map(Token::features).collect(),
            (tokens.len(), FEATURES),
            &Device::Cpu,
        )?;
        let rows = (self.keys.index_select(&keys, 0)? + self.features.apply(&features)?)?;
        let mut rows = rows.reshape(shape)?.broadcast_add(&self.positions)?.reshape(((), width))?;
        for layer in &self.layers {
            let low = self.low_pass.broadcast_matmul(&rows.reshape(shape)?)?.reshape(((), width))?;
            let filtered = ((&rows - &low)?.broadcast_mul(&layer.beta.sqr()?)? + low)?;
            let filtered = layer.norms[0].apply(&(filtered + &rows)?)?;
            let attended = layer.norms[1].apply(&(self.attend(layer, &rows)? + &rows)?)?;
            let mixed = ((filtered * ALPHA)? + (attended * (1.0 - ALPHA))?)?;
            let [up, down] = &layer.feed_forward;
            rows = layer.norms[2].apply(&(down.apply(&up.apply(&mixed)?.relu()?)? + mixed)?)?;
        }
        Ok(rows)
    }

    fn attend(&self, layer: &Layer, rows: &Tensor) -> Result<Tensor> {
        let (tokens, width) = rows.dims2()?;
        let all = layer.queries_keys_values.apply(rows)?;
        let by_head = |part| {
            all.narrow(1, part * width, width)?
                .reshape(((), self.length, HEADS, width / HEADS))?
                .transpose(1, 2)?
                .contiguous()
        };
        let scores = (by_head(0)? / ((width / HEADS) as f64).sqrt())?.matmul(&by_head(1)?.t()?)?;
        let mixed = softmax(&scores.broadcast_add(&self.future)?, D::Minus1)?.matmul(&by_head(2)?)?;
        layer.merge.apply(&mixed.transpose(1, 2)?.reshape((tokens, width))?)
    }
}
