//! The nodes of a cluster, in the form that ElastiCache's clients read.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::io;
use std::net::{IpAddr, SocketAddr};

use crate::config::NodeAddress;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// Clients tell nodes apart by their hosts, so a name that stands for several is not theirs.
    name: Option<String>,
    address: SocketAddr,
}

impl Display for Node {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        let ip = self.address.ip().to_string();
        write!(text, "{}|{ip}|{}", self.name.as_ref().unwrap_or(&ip), self.address.port())
    }
}

/// The last good answer for each name.
#[derive(Default)]
pub struct NodeList(HashMap<NodeAddress, Vec<Node>>);

impl NodeList {
    /// An error leaves the name's earlier nodes.
    pub fn update(&mut self, wanted: &NodeAddress, found: io::Result<Vec<IpAddr>>) -> io::Result<()> {
        let mut found: Vec<_> =
            found?.iter().map(IpAddr::to_canonical).filter(|ip| !ip.is_unspecified()).collect();
        // A host with both kinds of address is one node.
        if found.iter().any(IpAddr::is_ipv4) {
            found.retain(IpAddr::is_ipv4);
        }
        found.sort();
        found.dedup();
        if found.is_empty() {
            return Err(io::Error::other("it has no address that clients can reach"));
        }
        let name = (found.len() == 1 && wanted.host.parse::<IpAddr>().is_err()).then(|| wanted.host.clone());
        let node = |ip| Node { name: name.clone(), address: SocketAddr::new(ip, wanted.port) };
        self.0.insert(wanted.clone(), found.into_iter().map(node).collect());
        Ok(())
    }

    /// In an order that neither DNS nor the flags can change, and in which `cache-10` follows `cache-9`. `None` while
    /// any name has never had an answer, since with a part of the list clients would move their keys.
    pub fn nodes(&self, wanted: &[NodeAddress]) -> Option<Vec<Node>> {
        let mut nodes =
            wanted.iter().map(|name| self.0.get(name).cloned()).collect::<Option<Vec<_>>>()?.concat();
        nodes.sort_by_key(|node| (node.address, node.name.is_none(), node.name.clone()));
        nodes.dedup_by_key(|node| node.address);
        nodes.sort_by_key(|node| {
            node.name.as_ref().map(|name| (name.len(), name.clone(), node.address.port()))
        });
        Some(nodes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(list: &mut NodeList, answers: &[(&str, &str)]) -> Option<String> {
        let mut wanted = Vec::new();
        for (name, ips) in answers {
            wanted.push(name.parse().unwrap());
            let found = ips.split_whitespace().map(|ip| ip.parse().unwrap()).collect();
            assert_eq!(list.update(wanted.last().unwrap(), Ok(found)).is_ok(), !ips.is_empty());
        }
        Some(list.nodes(&wanted)?.iter().map(Node::to_string).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn each_node_is_listed_once_in_an_order_that_no_input_changes() {
        let mut answers = [
            ("cache-10:1", "::1 10.0.0.1"),
            ("cache-9:1", "10.0.0.2 ::ffff:10.0.0.2 0.0.0.0"),
            ("all:1", "10.0.0.10 10.0.0.2 10.0.0.9"),
            ("[::1]:2", "::1"),
        ];
        for _ in 0..2 {
            assert_eq!(
                listed(&mut NodeList::default(), &answers).unwrap(),
                "10.0.0.9|10.0.0.9|1 10.0.0.10|10.0.0.10|1 ::1|::1|2 cache-9|10.0.0.2|1 cache-10|10.0.0.1|1"
            );
            answers.reverse();
        }
    }

    #[test]
    fn a_failed_look_up_never_gives_a_part_of_the_list() {
        let list = &mut NodeList::default();
        assert_eq!(listed(list, &[("a:1", "10.0.0.1"), ("b:1", "")]), None);
        assert_eq!(listed(list, &[("a:1", ""), ("b:1", "10.0.0.2")]).unwrap(), "a|10.0.0.1|1 b|10.0.0.2|1");
    }
}
