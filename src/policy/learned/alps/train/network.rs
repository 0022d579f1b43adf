//! The network in candle, for training, and its conversion to and from ONNX.

use anyhow::{Context, ensure};
use candle_core::{D, Device, Tensor, Var};
use tract_onnx::pb::ModelProto;

use super::label::Example;
use crate::learn::descent::{self, rows};
use crate::learn::onnx::{self, Graph};
use crate::policy::learned::alps::experts::{COUNT, INITIAL};
use crate::policy::learned::alps::frame::FEATURES;
use crate::policy::learned::alps::model::{FORMAT, FORMAT_KEY};

const LAYERS: usize = 3;
/// Experts whose regrets differ by less than this share the probability.
const TEMPERATURE: f64 = 0.02;
/// Added to the regret of all but the first expert. Labels come from experts that run alone, and so
/// do not show what a switch costs: the new expert inherits items it would not have kept.
const COST_OF_SWITCHING: f32 = 0.01;

/// Fully connected, with ReLU after each of two hidden layers.
pub struct Network {
    /// Each layer's weights and biases.
    layers: Vec<[Var; 2]>,
}

impl Network {
    pub fn random(width: usize, random: &mut fastrand::Rng) -> anyhow::Result<Self> {
        let layers = [(FEATURES, width), (width, width), (width, COUNT)];
        let layers =
            layers.into_iter().map(|(inputs, outputs)| descent::dense_layer(inputs, outputs, random));
        Ok(Self { layers: layers.collect::<Result<_, _>>()? })
    }

    pub fn from_onnx(file: &ModelProto) -> anyhow::Result<Self> {
        let foreign = "only a model written by `forecached train alps` can be trained further";
        ensure!(file.metadata_props.iter().any(|entry| entry.key == FORMAT_KEY), foreign);
        let load = |name: String| -> anyhow::Result<Var> {
            let (shape, values) = onnx::weight(file, &name).context(foreign)?;
            Ok(Var::from_vec(values, shape, &Device::Cpu)?)
        };
        let layer = |layer| Ok([load(format!("weights{layer}"))?, load(format!("biases{layer}"))?]);
        Ok(Self { layers: (0..LAYERS).map(layer).collect::<anyhow::Result<_>>()? })
    }

    pub fn to_onnx(&self) -> anyhow::Result<ModelProto> {
        let mut graph = Graph::new("alps");
        let mut value = graph.input("features", &[1, FEATURES]);
        for (layer, [weights, biases]) in self.layers.iter().enumerate() {
            let mut add = |name, var: &Var| -> anyhow::Result<String> {
                Ok(graph.weight(&format!("{name}{layer}"), var.dims(), var.flatten_all()?.to_vec1()?))
            };
            let (weights, biases) = (add("weights", weights)?, add("biases", biases)?);
            if layer > 0 {
                value = graph.apply("Relu", &[&value]);
            }
            value = graph.apply("Gemm", &[&value, &weights, &biases]);
        }
        graph.output("scores", &value, &[1, COUNT]);
        Ok(graph.into_model(&[(FORMAT_KEY, FORMAT)]))
    }

    pub fn parameters(&self) -> Vec<Var> {
        self.layers.concat()
    }

    pub fn scores(&self, examples: &[Example]) -> candle_core::Result<Tensor> {
        let mut values = rows(examples, |example| example.features)?;
        for (layer, [weights, biases]) in self.layers.iter().enumerate() {
            if layer > 0 {
                values = values.relu()?;
            }
            values = values.matmul(weights)?.broadcast_add(biases)?;
        }
        Ok(values)
    }

    /// Cross-entropy against the experts' regrets. Unlike [`Network::loss`], it moves a network that is sure and wrong.
    pub fn cross_entropy(&self, examples: &[Example]) -> candle_core::Result<Tensor> {
        let log_probabilities = candle_nn::ops::log_softmax(&self.scores(examples)?, D::Minus1)?;
        let targets = candle_nn::ops::softmax(
            &(rows(examples, |example| example.regrets)? / -(TEMPERATURE / 2.0))?,
            D::Minus1,
        )?;
        (targets * log_probabilities)?
            .broadcast_mul(&rows(examples, |example| [example.weight])?)?
            .sum_all()?
            .neg()
    }

    /// Expected regret, less an entropy bonus against early collapse to one expert. Among similar frames it
    /// favours the expert with the lowest mean regret, not the one that wins most often.
    pub fn loss(&self, examples: &[Example]) -> candle_core::Result<Tensor> {
        let log_probabilities = candle_nn::ops::log_softmax(&self.scores(examples)?, D::Minus1)?;
        let regrets = rows::<_, COUNT>(examples, |example| {
            std::array::from_fn(|expert| {
                example.regrets[expert] + if expert == INITIAL { 0.0 } else { COST_OF_SWITCHING }
            })
        })?;
        let costs = (regrets + (&log_probabilities * TEMPERATURE)?)?;
        let weights = rows(examples, |example| [example.weight])?;
        (log_probabilities.exp()? * costs)?.broadcast_mul(&weights)?.sum_all()
    }
}
