"""The OpenAPI document against the routes."""

import json
import re

import jsonschema
from openapi_spec_validator import validate

from rig import get, wait_for


def test_every_route_is_documented_and_answers_as_documented(rig, cluster):
    repository = rig.repository()
    good, node = repository.release(5), rig.node()
    base = f"http://{rig.address}"
    wait_for(f"{node}/signatures/{good}")
    # It cannot record the next commit, and so falls behind its database.
    behind = cluster.node().start()
    behind.signs(good)
    wait_for(f"{behind.url}/checkpoint")
    (behind.state / "database/default.new").mkdir()
    bad = repository.release(4)
    wait_for(f"{behind.url}/key", 503)
    wait_for(f"{node}/signatures/{bad}", 409)
    document = json.loads(wait_for(f"{base}/openapi.json"))
    validate(document)
    # The node starts a request counter for each route that it has.
    routes = re.findall(r'route="([^"]+)"', wait_for(f"{base}/metrics"))
    assert {route.replace("{*", "{") for route in routes} == set(document["paths"])

    usual = {
        "name": "default",
        "digest": good,
        "file": "timestamp.json",
        "path": "a/b",
        "role": "a/b",
        "sequence": 1,
        "id": "default-1",
    }
    variations = [{}, {"name": "other"}, {"digest": bad}, {"file": "5.targets.json"}, {"sequence": "x"}]
    for path, item in document["paths"].items():
        responses, seen = item["get"]["responses"], set()
        urls = [base + path.format(**usual | variation) for variation in variations]
        for url in [*urls, f"{urls[0]}?from=x", f"http://{behind.address}{path.format(**usual)}"]:
            status, body = get(url)
            seen.add(str(status))
            response = responses[str(status)]
            if "$ref" in response:
                response = document["components"]["responses"][response["$ref"].split("/")[-1]]
            if content := response.get("content", {}).get("application/json"):
                jsonschema.validate(json.loads(body), content["schema"] | {"components": document["components"]})
        # These take a conditional request, a range, a directory or a prefix tree, which the tests of the binary have.
        assert seen == set(responses) - {"304", "416", "2XX"}, path
        assert get(base + path.format(**usual), "POST")[0] == 405
