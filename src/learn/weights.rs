//! A network's parameters by name, and the file that holds them.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use candle_core::{Device, Result, Tensor, Var};
use safetensors::SafeTensors;

use super::Learner;
use super::descent::dense_layer;

/// The key of a file's metadata whose value is the policy's name and the format's version.
const FORMAT_KEY: &str = "forecached";
const FORMAT_VERSION: &str = "1";
const MAX_FILE_SIZE: u64 = 256 << 20;

pub type Values = HashMap<String, Tensor>;

/// A network registers each parameter here as it is built.
pub struct Weights {
    variables: BTreeMap<String, Var>,
    /// Otherwise the network records no gradients, which is faster.
    is_trained: bool,
    random: fastrand::Rng,
}

pub struct Dense {
    weights: Tensor,
    biases: Tensor,
}

impl Dense {
    /// Takes and gives one row for each example.
    pub fn apply(&self, rows: &Tensor) -> Result<Tensor> {
        rows.matmul(&self.weights)?.broadcast_add(&self.biases)
    }
}

impl Weights {
    pub fn new(is_trained: bool, seed: u64) -> Self {
        Self { variables: BTreeMap::new(), is_trained, random: fastrand::Rng::with_seed(seed) }
    }

    fn add(&mut self, name: String, variable: Var) -> Tensor {
        let tensor =
            if self.is_trained { variable.as_tensor().clone() } else { variable.as_detached_tensor() };
        self.variables.insert(name, variable);
        tensor
    }

    pub fn dense(&mut self, name: &str, inputs: usize, outputs: usize) -> Result<Dense> {
        let [weights, biases] = dense_layer(inputs, outputs, &mut self.random)?;
        Ok(Dense {
            weights: self.add(format!("{name}.weights"), weights),
            biases: self.add(format!("{name}.biases"), biases),
        })
    }

    /// Every value starts close to `around`.
    pub fn table(&mut self, name: &str, rows: usize, columns: usize, around: f32) -> Result<Tensor> {
        let values = (0..rows * columns).map(|_| around + 0.04 * (self.random.f32() - 0.5)).collect();
        Ok(self.add(name.into(), Var::from_vec(values, (rows, columns), &Device::Cpu)?))
    }

    pub fn variables(&self) -> Vec<Var> {
        self.variables.values().cloned().collect()
    }

    pub fn memory(&self) -> usize {
        self.variables.values().map(|variable| variable.elem_count() * size_of::<f32>()).sum()
    }

    /// A copy, which later training leaves as it is.
    pub fn values(&self) -> Result<Values> {
        self.variables
            .iter()
            .map(|(name, variable)| Ok((name.clone(), variable.as_detached_tensor().copy()?)))
            .collect()
    }

    /// Changes nothing unless every value has the right shape and is finite.
    pub fn assign(&self, values: &Values) -> anyhow::Result<()> {
        ensure!(
            values.len() == self.variables.len(),
            "its layers are not those of this network: give the parameters that it was trained with"
        );
        for (name, variable) in &self.variables {
            let value = values.get(name).with_context(|| format!("it has no `{name}`"))?;
            ensure!(
                value.dims() == variable.dims(),
                "its `{name}` is {:?}, not {:?}: give the parameters that it was trained with",
                value.dims(),
                variable.dims()
            );
            ensure!(
                value.flatten_all()?.to_vec1::<f32>()?.iter().all(|value| value.is_finite()),
                "its `{name}` is not all numbers"
            );
        }
        Ok(self.variables.iter().try_for_each(|(name, variable)| variable.set(&values[name]))?)
    }

    /// The bytes of a model file.
    pub fn encode(&self, policy: &str) -> anyhow::Result<Vec<u8>> {
        let format = HashMap::from([(FORMAT_KEY.to_owned(), format!("{policy} {FORMAT_VERSION}"))]);
        Ok(safetensors::serialize(self.values()?, Some(format))?)
    }

    /// The parameters that `loss` would leave untrained.
    #[cfg(test)]
    pub fn without_gradient(&self, loss: &Tensor) -> Vec<&String> {
        let gradients = loss.backward().unwrap();
        let size = |variable: &Var| {
            gradients.get(variable).map_or(0.0, |gradient| {
                gradient.abs().unwrap().sum_all().unwrap().to_scalar::<f32>().unwrap()
            })
        };
        self.variables
            .iter()
            .filter(|(_, variable)| !size(variable).is_normal())
            .map(|(name, _)| name)
            .collect()
    }
}

pub fn decode(policy: &str, file: &[u8]) -> anyhow::Result<Values> {
    let foreign = || format!("it is not a whole file from `forecached train {policy}`");
    let (_, header) = SafeTensors::read_metadata(file).ok().with_context(foreign)?;
    let format = header.metadata().as_ref().and_then(|metadata| metadata.get(FORMAT_KEY)?.split_once(' '));
    match format.with_context(foreign)? {
        (owner, _) if owner != policy => bail!("it is a model for {owner:?}, not for {policy}"),
        (_, FORMAT_VERSION) => Ok(candle_core::safetensors::load_buffer(file, &Device::Cpu)?),
        (_, version) => bail!("its format is version {version:?}, and this release reads {FORMAT_VERSION}"),
    }
}

/// Gives a learner the model in a file, if one is named.
pub fn load_model(learner: &mut impl Learner, path: Option<&Path>) -> anyhow::Result<()> {
    let Some(path) = path else { return Ok(()) };
    let mut file = Vec::new();
    let read = std::fs::File::open(path).and_then(|opened| opened.take(MAX_FILE_SIZE).read_to_end(&mut file));
    read.map_err(Into::into)
        .and_then(|_| learner.import_model(&file))
        .with_context(|| format!("cannot use the model {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn weights(outputs: usize, seed: u64) -> Weights {
        let mut weights = Weights::new(false, seed);
        weights.dense("layer", 2, outputs).unwrap();
        weights
    }

    #[test]
    fn a_file_restores_the_weights_and_any_other_is_refused_with_its_cause() {
        let (file, other) = (weights(3, 1).encode("raven").unwrap(), weights(3, 2));
        other.assign(&decode("raven", &file).unwrap()).unwrap();
        assert_eq!(other.encode("raven").unwrap(), file);

        let version = memchr::memmem::find(&file, b"raven 1").unwrap() + 6;
        let later = [&file[..version], b"2", &file[version + 1..]].concat();
        let not_a_number = [&file[..file.len() - 4], &f32::NAN.to_le_bytes()].concat();
        let wider = weights(4, 1).encode("raven").unwrap();
        for (file, policy, cause) in [
            (&file[..file.len() - 1], "raven", "not a whole file"),
            (&file, "caris", "for \"raven\""),
            (&later, "raven", "version \"2\""),
            (&not_a_number, "raven", "not all numbers"),
            (&wider, "raven", "[4], not [3]"),
        ] {
            let message =
                decode(policy, file).and_then(|values| other.assign(&values)).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
        assert_eq!(other.encode("raven").unwrap(), file);
    }
}
