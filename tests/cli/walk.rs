//! Finding a tree's names from the delegations.

use crate::support::*;

fn delegate(repository: &mut Repository, role: &str, names: &[String]) {
    let key = repository.delegate.clone();
    let roles: Vec<_> = names.iter().map(|name| key.signs(json!({"name": name, "paths": ["*"]}))).collect();
    repository.body(role)["delegations"] = json!({"keys": key.ring(), "roles": roles});
}

#[test]
fn names_that_cannot_be_fetched_matter_only_if_the_tree_stays_incomplete() {
    let (mut repository, watch) = signed(WALKED);
    let mut names = Vec::from_iter((0..200).map(|number| format!("awkward{number}")));
    names.push("new".into());
    delegate(&mut repository, "lib", &names);
    repository.release(&[("lib", 2), ("new", 1)]);
    let fail = |more: &'static str| {
        watch.server.intercept(move |request, stream| {
            let fails = request.name.contains("awkward") || request.name == more;
            fails.then(|| final_reply(stream, 400, "", b""))
        })
    };
    fail("2.new-snapshot.json");
    watch.refuses("unreachable");
    fail("1.web.json");
    assert_eq!(watch.signs()["leaves"], 6);
}

#[test]
fn a_server_that_is_down_ends_the_walk_early() {
    let mut repository = Repository::new(WALKED);
    delegate(&mut repository, "targets", &Vec::from_iter((0..2000).map(|number| format!("role{number}"))));
    repository.release(&[]);
    let watch = Watch::new(&repository);
    let is_down = std::sync::OnceLock::new();
    watch.server.intercept(move |request, stream| {
        if request.name.contains("role") {
            _ = is_down.set(());
        }
        is_down.get().map(|()| final_reply(stream, 400, "", b""))
    });
    watch.refuses("unreachable");
    assert!(watch.server.asked().len() < 200);
}

#[test]
fn bins_that_many_roles_delegate_to_are_tried_once() {
    let roles = Vec::from_iter((0..50).map(|number| format!("role{number}")));
    let mut repository = Repository::with_roles(WALKED, &Vec::from_iter(roles.iter().map(String::as_str)));
    let key = repository.delegate.clone();
    for role in &roles {
        let bins = key.signs(json!({"bit_length": 32, "name_prefix": "bin"}));
        repository.body(role)["delegations"] = json!({"keys": key.ring(), "succinct_roles": bins});
    }
    repository.release(&[("orphan", 1)]);
    let watch = Watch::new(&repository);
    watch.refuses("missing_file");
    assert!(watch.server.asked().len() < 5000);
}
