//! Tokens and passwords.

use crate::support::*;

fn demand(server: &Server, authorization: &'static str, status: u16) {
    server.intercept(move |request, stream| {
        let is_right = request.head.contains(&format!("authorization: {}\r\n", authorization.to_lowercase()));
        (!is_right).then(|| final_reply(stream, status, "", b""))
    });
}

#[test]
fn a_rotated_token_is_used_without_a_failed_poll() {
    let (mut repository, watch) = signed(PLAIN);
    let token = watch.write("token", "first");
    let watch = watch.with(&[&"--token-file", &token]);
    demand(&watch.server, "Bearer first", 401);
    let node = watch.start();
    node.polls();
    for (text, header, status) in [("second", "Bearer second", 401), ("third", "Bearer third", 403)] {
        watch.write("token", text);
        demand(&watch.server, header, status);
        node.signs(&repository.release(&[]));
    }
    std::fs::remove_file(&token).unwrap();
    eventually(|| node.log().contains("stays in use").then_some(()));
    node.signs(&repository.release(&[]));
    assert_eq!(node.metric("polls_total", "unverifiable"), 0.0);
}

#[test]
fn basic_authentication() {
    let (mut repository, watch) = signed(PLAIN);
    repository.offer("app", "app/file", "contents");
    repository.release(&[("app", 4)]);
    // The example of RFC 7617.
    demand(&watch.server, "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==", 401);
    let login = watch.write("login", "Aladdin:open sesame\r\n");
    watch.refuses("unreachable");
    watch.try_audit(&[&"--basic-auth-file", &login]).ok();
    Client::new(&watch).download("app/file", &[&"--basic-auth-file", &login]).unwrap();
    watch.try_audit(&[&"--basic-auth-file", &login, &"--token-file", &login]).exits(2, "exclude each other");
    let refusal = watch.try_audit(&[&"--basic-auth-file", &watch.write("login", "sesame")]);
    assert!(!refusal.exits(2, "USER:PASSWORD").err.contains("sesame"));
}

#[test]
fn a_secret_in_a_url_is_never_printed() {
    let (_, watch) = signed(PLAIN);
    for url in [
        "http://user:sesame@127.0.0.1:1/m",
        "http://user:a/b@c'#sesame@127.0.0.1:1/m",
        "http://127.0.0.1:1/m?token=sesame",
        "http://127.0.0.1:1/m?user=a@b&token=sesame",
        "s3://user:sesame@bucket/prefix",
    ] {
        let config = watch.write("config.toml", format!("[[repository]]\nurls = [\"{url}\"]"));
        let auditors = auditors_file(&watch, 1, &[(url.into(), Key::new().hex().into())]);
        for output in [
            run(&[&"audit", &url]),
            watch.try_audit(&[&format!("--peer={url}")]),
            watch.try_audit(&[&"--export", &url]),
            watch.try_audit(&[&url]),
            watch.try_audit(&[&"--auditors", &auditors]),
            run(&[&"config", &"check", &config]),
        ] {
            let output = output.exits(2, "://");
            assert!(!output.err.contains("sesame"), "{output:#?}");
        }
    }
    run(&[&"audit", &"http://user:sesame@127.0.0.1:1/m"]).exits(2, "basic_auth_file");
}

#[test]
fn a_password_is_not_printed_when_the_scheme_is_missing() {
    let (_repository, watch) = signed(PLAIN);
    for url in
        ["me:sesame@example.invalid/m", "me:se same/sesame@example.invalid", "example.invalid/m?token=sesame"]
    {
        let config = watch.write("config.toml", format!("state = 's'\n[[repository]]\nurls = ['{url}']\n"));
        let outputs = [
            run(&[&"audit", &url, &"--state", &watch.state]),
            run(&[&"check", &watch.path(), &"--against", &url, &"--root", &watch.root]),
            run(&[&"config", &"check", &config]),
        ];
        for output in outputs.map(|output| output.exits(2, "https://")) {
            assert!(!(output.out + &output.err).contains("sesame"), "{url}");
        }
    }
    assert!(!run(&[&"status", &"host=a password=sesame"]).exits(2, "host=a").err.contains("sesame"));
}
