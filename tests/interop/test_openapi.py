"""The OpenAPI document against the routes."""

import json
import re

import jsonschema
from openapi_spec_validator import validate

from rig import get, wait_for


def test_every_route_is_documented_and_answers_as_documented(rig):
    repository = rig.repository()
    good, node = repository.release(5), rig.node()
    base = f"http://{rig.address}"
    wait_for(f"{node}/signatures/{good}")
    bad = repository.release(4)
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
        "sequence": 1,
        "id": "default-1",
    }
    variations = [{}, {"name": "other"}, {"digest": bad}, {"file": "5.targets.json"}, {"sequence": "x"}]
    for path, item in document["paths"].items():
        responses, seen = item["get"]["responses"], set()
        for url in [path.format(**usual | variation) for variation in variations] + [path.format(**usual) + "?from=x"]:
            status, body = get(base + url)
            seen.add(str(status))
            response = document["components"]["responses"]["NotFound"] if status == 404 else responses[str(status)]
            if content := response.get("content", {}).get("application/json"):
                jsonschema.validate(json.loads(body), content["schema"] | {"components": document["components"]})
        # These take a conditional request or a directory, which the tests of the binary have.
        assert seen == set(responses) - {"304", "2XX"}, path
        assert get(base + path.format(**usual), "POST")[0] == 405
