//! A compiled Light VerSec model, as python-ndn writes it and ndnd and NDNts read it.
//!
//! It is a tree, in which each edge takes one component. A name that ends at a node may be signed by a key whose name
//! ends at one of that node's signers. A named pattern has the same value in both names.

use ndn_xdp_common::wire::tlv::Element;

use super::{Ruling, SignedPacket, Steps, TooCostly, any};
use crate::{name, text::excerpt};

const FORMAT_VERSION: u64 = 0x0001_1000;

const COMPONENT_VALUE: u64 = 0x21;
const PATTERN_TAG: u64 = 0x23;
const NODE_ID: u64 = 0x25;
const FUNCTION_NAME: u64 = 0x27;
const IDENTIFIER: u64 = 0x29;
const FUNCTION_CALL: u64 = 0x31;
const ARGUMENT: u64 = 0x33;
const OPTION: u64 = 0x41;
const CONSTRAINT: u64 = 0x43;
const VALUE_EDGE: u64 = 0x51;
const PATTERN_EDGE: u64 = 0x53;
const SIGNER_ID: u64 = 0x55;
const PARENT_ID: u64 = 0x57;
const VERSION: u64 = 0x61;
const NODE: u64 = 0x63;
const TAG_SYMBOL: u64 = 0x67;
const NAMED_PATTERNS: u64 = 0x69;

#[derive(Clone, PartialEq, Eq)]
pub struct Model {
    nodes: Vec<Node>,
    start: usize,
    /// A higher tag is a wildcard's, whose value is not kept.
    last_named_tag: u64,
}

#[derive(Clone, PartialEq, Eq)]
struct Node {
    rule: Option<String>,
    /// A component, and where it leads.
    value_edges: Vec<(Vec<u8>, usize)>,
    pattern_edges: Vec<PatternEdge>,
    signers: Vec<usize>,
}

#[derive(Clone, PartialEq, Eq)]
struct PatternEdge {
    tag: u64,
    /// Each must have an option that holds.
    constraints: Vec<Vec<Condition>>,
    to: usize,
}

#[derive(Clone, PartialEq, Eq)]
enum Condition {
    EqualsAll(Vec<Operand>),
    HasTypeOfAll(Vec<Operand>),
}

#[derive(Clone, PartialEq, Eq)]
enum Operand {
    Component(Vec<u8>),
    Tag(u64),
}

/// The state of a walk down the tree.
struct Walk<'a> {
    /// The named patterns that have a value so far.
    bound: Vec<(u64, &'a [u8])>,
    steps: Steps,
}

type Found = Result<bool, TooCostly>;

impl Model {
    /// Whether a file starts as a model of any version does.
    pub fn is_at_start_of(bytes: &[u8]) -> bool {
        matches!(bytes, [first, 1 | 2 | 4 | 8, ..] if u64::from(*first) == VERSION)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let first = name::child(bytes, VERSION).and_then(name::number).ok_or("it has no version")?;
        if first != FORMAT_VERSION {
            return Err(format!("version {first:#010x} of Light VerSec is not supported, only {FORMAT_VERSION:#010x}"));
        }
        let model = Fields::read(bytes, &[VERSION, NODE_ID, NAMED_PATTERNS, NODE, TAG_SYMBOL])?;
        let count = model.all(NODE).count();
        let read = |(id, node)| read_node(node, id, count).map_err(|cause| format!("node {id}: {cause}"));
        let model = Self {
            nodes: model.all(NODE).enumerate().map(read).collect::<Result<_, String>>()?,
            start: node_id(model.required(NODE_ID)?, count)?,
            last_named_tag: number(model.required(NAMED_PATTERNS)?)?,
        };
        model.check_tree()?;
        Ok(model)
    }

    fn check_tree(&self) -> Result<(), String> {
        let mut is_reached = vec![false; self.nodes.len()];
        let values = self.nodes.iter().flat_map(|node| node.value_edges.iter().map(|edge| edge.1));
        let patterns = self.nodes.iter().flat_map(|node| node.pattern_edges.iter().map(|edge| edge.to));
        for id in [self.start].into_iter().chain(values).chain(patterns) {
            if std::mem::replace(&mut is_reached[id], true) {
                return Err(format!("node {id} is reached twice, so this is no tree"));
            }
        }
        if self.nodes.iter().all(|node| node.signers.is_empty()) {
            return Err("none of its rules has a signer, so nothing could verify".into());
        }
        Ok(())
    }

    pub fn judge(&self, claim: &SignedPacket<'_>) -> Ruling {
        let packet = split(claim.name);
        let key = claim.signer.map(|signer| split(signer.locator));
        // The first rule that matches is the one to show, unless a later one accepts.
        let mut deciding: Option<&Node> = None;
        let is_allowed = self.walk(self.start, &packet, &mut Walk::new(), &mut |id, walk| {
            let node = &self.nodes[id];
            let Some(key) = key.as_ref().filter(|_| !node.signers.is_empty()) else {
                deciding = deciding.or(Some(node).filter(|node| !node.signers.is_empty()));
                return Ok(false);
            };
            let is_signer = self.walk(self.start, key, walk, &mut |id, _| Ok(node.signers.contains(&id)))?;
            if is_signer || deciding.is_none() {
                deciding = Some(node);
            }
            Ok(is_signer)
        });
        let clause = deciding.and_then(|node| node.rule.as_ref()).map(|rule| format!("the schema's rule {rule}"));
        let clause = clause.unwrap_or_else(|| "the schema".into());
        if deciding.is_none() && is_allowed.is_ok() {
            return Ruling::no_rule(clause);
        }
        Ruling::new(claim, clause, is_allowed)
    }

    /// Whether some rule lets a certificate of that name sign.
    pub fn has_signer(&self, certificate: &[u8]) -> bool {
        let mut is_signer = |id: usize, _: &mut Walk<'_>| Ok(self.nodes.iter().any(|node| node.signers.contains(&id)));
        self.walk(self.start, &split(certificate), &mut Walk::new(), &mut is_signer) != Ok(false)
    }

    /// Whether `test` holds at any node that the components lead to from node `id`.
    fn walk<'a>(
        &'a self,
        id: usize,
        components: &[&'a [u8]],
        walk: &mut Walk<'a>,
        test: &mut dyn FnMut(usize, &mut Walk<'a>) -> Found,
    ) -> Found {
        let Some((&component, rest)) = components.split_first() else { return test(id, walk) };
        let node = &self.nodes[id];
        for (value, to) in &node.value_edges {
            walk.steps.take()?;
            if value == component && self.walk(*to, rest, walk, test)? {
                return Ok(true);
            }
        }
        for edge in &node.pattern_edges {
            let before = walk.bound.len();
            let is_found =
                walk.follows(edge, component, self.last_named_tag)? && self.walk(edge.to, rest, walk, test)?;
            walk.bound.truncate(before);
            if is_found {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl<'a> Walk<'a> {
    fn new() -> Self {
        Self { bound: Vec::new(), steps: Steps::new() }
    }

    fn value_of(&self, tag: u64) -> Option<&'a [u8]> {
        self.bound.iter().find(|binding| binding.0 == tag).map(|binding| binding.1)
    }

    fn follows(&mut self, edge: &'a PatternEdge, component: &'a [u8], last_named_tag: u64) -> Found {
        self.steps.take()?;
        // As in python-ndn and ndnd, a pattern that has its value already is not constrained again.
        if let Some(value) = self.value_of(edge.tag) {
            return Ok(value == component);
        }
        for options in &edge.constraints {
            if !any(options, |condition| self.holds(condition, component))? {
                return Ok(false);
            }
        }
        if edge.tag <= last_named_tag {
            self.bound.push((edge.tag, component));
        }
        Ok(true)
    }

    fn holds(&mut self, condition: &'a Condition, component: &[u8]) -> Found {
        let type_of = |component: &[u8]| name::components(component).next().map(|element| element.kind);
        let (Condition::EqualsAll(operands) | Condition::HasTypeOfAll(operands)) = condition;
        self.steps.take()?;
        let has_misfit = any(operands, |operand| {
            self.steps.take()?;
            let value = match operand {
                Operand::Component(value) => Some(&value[..]),
                Operand::Tag(tag) => self.value_of(*tag),
            };
            Ok(match condition {
                Condition::EqualsAll(_) => value != Some(component),
                Condition::HasTypeOfAll(_) => value.and_then(type_of) != type_of(component),
            })
        })?;
        Ok(!has_misfit)
    }
}

/// Each encoded component, less an implicit digest.
fn split(name: &[u8]) -> Vec<&[u8]> {
    let name = name::without_digest(name);
    let mut start = 0;
    let ends = name::components(name).map(|component| component.value.end());
    ends.map(|end| &name[std::mem::replace(&mut start, end)..end]).collect()
}

/// The elements within one.
struct Fields<'a>(Vec<(u64, &'a [u8])>);

impl<'a> Fields<'a> {
    fn read(bytes: &'a [u8], known: &[u64]) -> Result<Self, String> {
        let elements: Vec<Element> = name::components(bytes).collect();
        if elements.last().map_or(0, |last| last.value.end()) != bytes.len() {
            return Err("it is cut short, or malformed".into());
        }
        match elements.iter().find(|element| element.is_critical() && !known.contains(&element.kind)) {
            Some(other) => Err(format!("an element of type {:#x} is not supported here", other.kind)),
            None => Ok(Self(elements.iter().map(|element| (element.kind, element.value.of(bytes))).collect())),
        }
    }

    fn all(&self, kind: u64) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |field| field.0 == kind).map(|field| field.1)
    }

    fn required(&self, kind: u64) -> Result<&'a [u8], String> {
        self.all(kind).next().ok_or_else(|| format!("an element of type {kind:#x} is missing"))
    }

    fn each<T>(&self, kind: u64, read: impl Fn(&'a [u8]) -> Result<T, String>) -> Result<Vec<T>, String> {
        self.all(kind).map(read).collect()
    }
}

fn number(bytes: &[u8]) -> Result<u64, String> {
    name::number(bytes).ok_or_else(|| "a number is malformed".into())
}

fn node_id(bytes: &[u8], count: usize) -> Result<usize, String> {
    let id = number(bytes)?;
    if id < count as u64 { Ok(id as usize) } else { Err(format!("there is no node {id}")) }
}

fn text(bytes: &[u8]) -> String {
    excerpt(&String::from_utf8_lossy(bytes))
}

fn read_node(bytes: &[u8], id: usize, count: usize) -> Result<Node, String> {
    let node = Fields::read(bytes, &[NODE_ID, PARENT_ID, IDENTIFIER, VALUE_EDGE, PATTERN_EDGE, SIGNER_ID])?;
    if node_id(node.required(NODE_ID)?, count)? != id {
        return Err("it is out of order".into());
    }
    let value_edge = |bytes: &[u8]| {
        let edge = Fields::read(bytes, &[NODE_ID, COMPONENT_VALUE])?;
        Ok((edge.required(COMPONENT_VALUE)?.to_vec(), node_id(edge.required(NODE_ID)?, count)?))
    };
    let pattern_edge = |bytes: &[u8]| {
        let edge = Fields::read(bytes, &[NODE_ID, PATTERN_TAG, CONSTRAINT])?;
        Ok(PatternEdge {
            tag: number(edge.required(PATTERN_TAG)?)?,
            constraints: edge.each(CONSTRAINT, |bytes| Fields::read(bytes, &[OPTION])?.each(OPTION, read_condition))?,
            to: node_id(edge.required(NODE_ID)?, count)?,
        })
    };
    Ok(Node {
        rule: node.all(IDENTIFIER).next().map(text),
        value_edges: node.each(VALUE_EDGE, value_edge)?,
        pattern_edges: node.each(PATTERN_EDGE, pattern_edge)?,
        signers: node.each(SIGNER_ID, |bytes| node_id(bytes, count))?,
    })
}

fn read_condition(bytes: &[u8]) -> Result<Condition, String> {
    let [(FUNCTION_CALL, call)] = Fields::read(bytes, &[COMPONENT_VALUE, PATTERN_TAG, FUNCTION_CALL])?.0[..] else {
        return Ok(Condition::EqualsAll(vec![read_operand(bytes)?]));
    };
    let call = Fields::read(call, &[FUNCTION_NAME, ARGUMENT])?;
    let operands = call.each(ARGUMENT, read_operand)?;
    match call.required(FUNCTION_NAME)? {
        b"$eq" => Ok(Condition::EqualsAll(operands)),
        b"$eq_type" => Ok(Condition::HasTypeOfAll(operands)),
        other => Err(format!("the user function `{}` is not supported, only $eq and $eq_type", text(other))),
    }
}

fn read_operand(bytes: &[u8]) -> Result<Operand, String> {
    match Fields::read(bytes, &[COMPONENT_VALUE, PATTERN_TAG])?.0[..] {
        [(COMPONENT_VALUE, component)] => Ok(Operand::Component(component.to_vec())),
        [(PATTERN_TAG, tag)] => number(tag).map(Operand::Tag),
        _ => Err("a constraint has neither one component nor one pattern".into()),
    }
}
