//! Gradient descent with candle, for the trainers.

use anyhow::ensure;
use candle_core::{DType, Device, Tensor, Var};
use candle_nn::{AdamW, Optimizer, ParamsAdamW};

pub struct Schedule {
    pub epochs: usize,
    pub batch_size: usize,
    /// At the start. It falls to zero by the end.
    pub learning_rate: f64,
    pub weight_decay: f64,
}

/// The weights and biases of a new layer. Candle's own generator cannot be seeded on a CPU.
pub fn dense_layer(
    inputs: usize,
    outputs: usize,
    random: &mut fastrand::Rng,
) -> candle_core::Result<[Var; 2]> {
    let bound = (inputs as f32).sqrt().recip();
    let weights = (0..inputs * outputs).map(|_| bound * (2.0 * random.f32() - 1.0)).collect();
    Ok([
        Var::from_vec(weights, (inputs, outputs), &Device::Cpu)?,
        Var::zeros(outputs, DType::F32, &Device::Cpu)?,
    ])
}

/// Lowers `loss` with AdamW, over shuffled batches of `examples`.
pub fn minimize<E>(
    parameters: Vec<Var>,
    examples: &[E],
    loss: impl Fn(&[&E], &mut fastrand::Rng) -> candle_core::Result<Tensor>,
    schedule: &Schedule,
    random: &mut fastrand::Rng,
    mut after_epoch: impl FnMut(),
) -> anyhow::Result<()> {
    let settings = ParamsAdamW { weight_decay: schedule.weight_decay, ..ParamsAdamW::default() };
    let mut optimizer = AdamW::new(parameters, settings)?;
    let mut order: Vec<&E> = examples.iter().collect();
    for epoch in 0..schedule.epochs {
        optimizer.set_learning_rate(schedule.learning_rate * (1.0 - epoch as f64 / schedule.epochs as f64));
        random.shuffle(&mut order);
        for batch in order.chunks(schedule.batch_size) {
            let loss = loss(batch, random)?;
            ensure!(loss.to_scalar::<f32>()?.is_finite(), "training diverged in epoch {}", epoch + 1);
            optimizer.backward_step(&loss)?;
        }
        after_epoch();
    }
    Ok(())
}

/// A matrix with one row for each example.
pub fn rows<E, const N: usize>(examples: &[E], row: impl Fn(&E) -> [f32; N]) -> candle_core::Result<Tensor> {
    Tensor::from_vec(examples.iter().flat_map(row).collect(), (examples.len(), N), &Device::Cpu)
}
