//! Entries, bytes, hits and misses by prefix and by face.

use super::*;

/// `/video/a` has three packets of 300 bytes and two hits, from the consumer. `/news` has one of 500, and a hit from another.
fn used(setup: Setup, policy: &str) -> Testbed {
    let testbed = Testbed::with(setup, policy);
    for (uri, size) in
        [("/video/a/0", 300), ("/video/a/1", 300), ("/video/a/2", 300), ("/video/b/0", 400), ("/news/0", 500)]
    {
        assert!(!testbed.hits(uri));
        testbed.forward(&sized_data(&name(uri), size));
    }
    assert!(testbed.hits("/video/a/0") && testbed.hits("/video/a/1") && !testbed.hits("/nowhere/0"));
    assert!(testbed.try_frame(&ethernet(mac(9), ROUTER, &interest(&name("/news/0")))).is_some());
    testbed
}

#[test]
fn cs_explain_top_and_face_list_count_by_prefix_and_by_face() {
    needs_root!();
    let testbed = used(Setup::PLAIN, "[admission]\npolicy = 'all'");
    let info = testbed.agent.json("cs info --depth 2").unwrap();
    // One more miss introduced the consumer.
    assert_eq!(usage(&info), [5, 1800, 3, 7]);
    for (prefix, expected) in [("/video", [4, 1300, 2, 4]), ("/video/a", [3, 900, 2, 3]), ("/nowhere", [0, 0, 0, 1])] {
        assert_eq!(usage(row(&info["prefixes"], "prefix", prefix)), expected, "{prefix}");
    }
    let faces = testbed.agent.json("face list").unwrap()["faces"].take();
    for table in [&info["faces"], &faces] {
        assert_eq!(usage(row(table, "remote", "ether://[02:00:00:00:00:01]")), [5, 1800, 2, 7]);
        assert_eq!(usage(row(table, "remote", "ether://[02:00:00:00:00:09]")), [0, 0, 1, 0]);
    }

    let explained = testbed.agent.json("explain /video/a").unwrap();
    assert_eq!((usage(&explained["under"]), usage(&explained["under"]["faces"][0])), ([3, 900, 2, 3], [3, 900, 2, 3]));
    let said = text(&testbed.agent, "explain /video/a");
    assert!(said.contains("a prefix of 3 of the stored packets") && !said.contains("not cached"), "{said}");

    let top = testbed.agent.json("top --interval 100ms --prefix /video").unwrap();
    assert_eq!(
        (&row(&top["prefixes"], "of", "/video/b")["bytes"], &top["faces"][0]["entries"]),
        (&400.into(), &4.into())
    );
}

#[test]
fn metrics_have_series_for_each_interface_and_listed_prefix_whatever_other_clients_do() {
    needs_root!();
    let policy = "[metrics]\nprefixes = ['/video/a']\n[[admission.quotas]]\nprefix = '/news'";
    let testbed = used(Setup { mode: "auto --metrics 127.0.0.1:9363", xdp_tx: false }, policy);
    let connect = || testbed.router.enter(|| Ok(std::net::TcpStream::connect("127.0.0.1:9363")?)).unwrap();
    let _idle: Vec<_> = (0..300).map(|_| connect()).collect();
    let mut scraper = connect();
    std::io::Write::write_all(&mut scraper, b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let page = std::io::read_to_string(scraper).unwrap();
    for line in [
        "ndn_xdp_interface_hits_total{interface=\"lan\"} 3",
        "ndn_xdp_interface_misses_total{interface=\"lan\"} 7",
        "ndn_xdp_prefix_hits_total{prefix=\"/video/a\"} 2",
        "ndn_xdp_prefix_misses_total{prefix=\"/news\"} 1",
        "ndn_xdp_prefix_entries{prefix=\"/video/a\"} 3",
        "ndn_xdp_prefix_bytes{prefix=\"/news\"} 500",
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in {page}");
    }
    assert!(!page.contains("nowhere"));
}

#[test]
fn a_listing_of_many_pages_is_whole_and_in_order() {
    needs_root!();
    let testbed = Testbed::new("");
    // Long names, so that they take more than one of the large pages.
    let uri = |number: u64| format!("/{}/seg={number}", "x".repeat(450));
    const COUNT: u64 = 20_000;
    for step in 0..COUNT {
        testbed.forwarder.send(&from_router(&data(&name(&uri(step * 7919 % COUNT)), HOUR, b""))).unwrap();
        if step % 5000 == 0 {
            testbed.status();
        }
    }
    wait_for("the fills", || Ok((testbed.status()["store"]["entries"] == COUNT).then_some(()))).unwrap();
    assert!(testbed.stored() == (0..COUNT).map(uri).collect::<Vec<_>>());
    assert_eq!(testbed.agent.json("cs list /y").unwrap(), serde_json::json!({ "entries": [] }));
}
