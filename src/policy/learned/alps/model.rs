//! The network, as an ONNX file run by tract: 38 features in, a score for each expert out.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use prost::Message;
use tract_onnx::pb::tensor_shape_proto::dimension::Value::DimValue;
use tract_onnx::pb::type_proto::Value::TensorType;
use tract_onnx::pb::{ModelProto, ValueInfoProto};
use tract_onnx::prelude::*;

use super::experts;
use super::frame::{FEATURES, Features};

pub const EMBEDDED: &[u8] = include_bytes!("../../../../models/alps.onnx");
/// The entry of a file's metadata that says what its inputs and outputs mean.
pub const FORMAT_KEY: &str = "forecached.format";
pub const FORMAT: &str = "alps/1";

pub struct Model {
    plan: Arc<TypedRunnableModel>,
    file_size: usize,
}

impl Model {
    pub fn new(file: &ModelProto) -> anyhow::Result<Self> {
        check(file)?;
        let graph = tract_onnx::onnx().with_ignore_output_shapes(true).model_for_proto_model(file)?;
        let plan =
            graph.with_input_fact(0, f32::fact([1, FEATURES]).into())?.into_optimized()?.into_runnable()?;
        let model = Self { plan, file_size: file.encoded_len() };
        model.choose(&[0.0; FEATURES])?;
        Ok(model)
    }

    /// The weights, which tract holds in a layout of its own.
    pub fn memory(&self) -> usize {
        self.file_size
    }

    /// The expert predicted to miss least in the next frame.
    pub fn choose(&self, features: &Features) -> anyhow::Result<usize> {
        let outputs = self.plan.run(tvec![Tensor::from_shape(&[1, FEATURES], features)?.into()])?;
        let scores: Vec<f32> = outputs[0].to_plain_array_view::<f32>()?.iter().copied().collect();
        ensure!(
            scores.len() == experts::COUNT,
            "its output has the shape {:?}, and alps needs [1, {}]",
            outputs[0].shape(),
            experts::COUNT
        );
        ensure!(scores.iter().all(|score| score.is_finite()), "its scores are not finite: {scores:?}");
        Ok(experts::best(&scores))
    }
}

/// The file at `path`, or else the embedded one, and its model.
pub fn load(path: Option<&Path>) -> anyhow::Result<(ModelProto, Model)> {
    let file = path.map_or_else(|| Ok(ModelProto::decode(EMBEDDED)?), read)?;
    let model = Model::new(&file).with_context(|| path.map_or("the embedded model".into(), unusable))?;
    Ok((file, model))
}

fn read(path: &Path) -> anyhow::Result<ModelProto> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read the model {}", path.display()))?;
    ModelProto::decode(&*bytes).ok().context("it is not an ONNX file").with_context(|| unusable(path))
}

pub fn unusable(path: &Path) -> String {
    format!("cannot use the model {}", path.display())
}

/// A file from another tool has no format entry, so only its shape is checked.
fn check(file: &ModelProto) -> anyhow::Result<()> {
    let graph = file.graph.as_ref().context("it is not an ONNX file")?;
    if let Some(entry) = file.metadata_props.iter().find(|entry| entry.key == FORMAT_KEY) {
        ensure!(entry.value == FORMAT, "its format is `{}`, and this version reads `{FORMAT}`", entry.value);
    }
    let is_weight = |input: &ValueInfoProto| graph.initializer.iter().any(|weight| weight.name == input.name);
    let inputs: Vec<_> = graph.input.iter().filter(|input| !is_weight(input)).collect();
    let (&[input], [_]) = (&inputs[..], &graph.output[..]) else {
        bail!(
            "it has {} inputs and {} outputs, and alps needs one of each",
            inputs.len(),
            graph.output.len()
        );
    };
    let shape = declared_shape(input);
    ensure!(
        shape == [1, FEATURES as i64],
        "its input has the shape {shape:?}, and alps needs [1, {FEATURES}]"
    );
    Ok(())
}

/// A dimension without a number, such as a batch size, counts as one.
fn declared_shape(value: &ValueInfoProto) -> Vec<i64> {
    let Some(TensorType(tensor)) = value.r#type.as_ref().and_then(|kind| kind.value.as_ref()) else {
        return Vec::new();
    };
    let dimensions = tensor.shape.iter().flat_map(|shape| &shape.dim);
    dimensions.map(|dimension| if let Some(DimValue(size)) = dimension.value { size } else { 1 }).collect()
}
