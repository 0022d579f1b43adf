//! Writes ONNX files of 32-bit floats, and reads their weights back.

use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::tensor_shape_proto::{Dimension, dimension};
use tract_onnx::pb::{
    GraphProto, ModelProto, NodeProto, OperatorSetIdProto, StringStringEntryProto, TensorProto,
    TensorShapeProto, TypeProto, ValueInfoProto, type_proto,
};

const IR_VERSION: i64 = 8;
const OPERATOR_SET: i64 = 17;

/// A graph being built. Its values are known by their names.
pub struct Graph(GraphProto);

impl Graph {
    pub fn new(name: &str) -> Self {
        Self(GraphProto { name: name.into(), ..GraphProto::default() })
    }

    pub fn input(&mut self, name: &str, shape: &[usize]) -> String {
        self.0.input.push(describe(name, shape));
        name.into()
    }

    pub fn weight(&mut self, name: &str, shape: &[usize], values: Vec<f32>) -> String {
        self.0.initializer.push(TensorProto {
            name: name.into(),
            dims: shape.iter().map(|&size| size as i64).collect(),
            data_type: DataType::Float.into(),
            float_data: values,
            ..TensorProto::default()
        });
        name.into()
    }

    /// Applies one of ONNX's operators, and returns its result.
    pub fn apply(&mut self, operator: &str, inputs: &[&str]) -> String {
        let name = format!("{}{}", operator.to_lowercase(), self.0.node.len());
        self.node(&name, operator, inputs);
        name
    }

    pub fn output(&mut self, name: &str, value: &str, shape: &[usize]) {
        self.node(name, "Identity", &[value]);
        self.0.output.push(describe(name, shape));
    }

    pub fn into_model(self, metadata: &[(&str, &str)]) -> ModelProto {
        let entry =
            |&(key, value): &(&str, &str)| StringStringEntryProto { key: key.into(), value: value.into() };
        ModelProto {
            ir_version: IR_VERSION,
            opset_import: vec![OperatorSetIdProto { domain: String::new(), version: OPERATOR_SET }],
            producer_name: env!("CARGO_PKG_NAME").into(),
            producer_version: env!("CARGO_PKG_VERSION").into(),
            metadata_props: metadata.iter().map(entry).collect(),
            graph: Some(self.0),
            ..ModelProto::default()
        }
    }

    fn node(&mut self, name: &str, operator: &str, inputs: &[&str]) {
        self.0.node.push(NodeProto {
            name: name.into(),
            op_type: operator.into(),
            input: inputs.iter().map(|&input| input.into()).collect(),
            output: vec![name.into()],
            ..NodeProto::default()
        });
    }
}

/// The shape and values of a weight that [`Graph::weight`] wrote.
pub fn weight(model: &ModelProto, name: &str) -> Option<(Vec<usize>, Vec<f32>)> {
    let tensor = model.graph.as_ref()?.initializer.iter().find(|tensor| tensor.name == name)?;
    let shape: Vec<_> = tensor.dims.iter().map(|&size| size as usize).collect();
    (shape.iter().product::<usize>() == tensor.float_data.len()).then(|| (shape, tensor.float_data.clone()))
}

fn describe(name: &str, shape: &[usize]) -> ValueInfoProto {
    let dimension = |&size: &usize| Dimension {
        value: Some(dimension::Value::DimValue(size as i64)),
        ..Dimension::default()
    };
    let shape = TensorShapeProto { dim: shape.iter().map(dimension).collect() };
    let tensor = type_proto::Tensor { elem_type: DataType::Float.into(), shape: Some(shape) };
    let kind = TypeProto { value: Some(type_proto::Value::TensorType(tensor)), ..TypeProto::default() };
    ValueInfoProto { name: name.into(), r#type: Some(kind), ..ValueInfoProto::default() }
}
