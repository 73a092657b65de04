"""Holds the OpenAPI file to the routes, their parameters, and what they really answer."""

import re
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import pytest
from jsonschema import Draft202012Validator

from te_chain.markets import market
from te_chain.web.store import LISTS
from tests.audit.rounds import local, play, stage_for
from tests.audit.street import day
from tests.double_auction.books import buy, feeder, sell
from tests.web.household.market import NEWCOMER, Site, open_round, sign, street_with_tariff

PREFIX = "/api/v1"


@pytest.fixture(scope="module")
def street():
    street = street_with_tariff()
    street.register("rose")
    return street


@pytest.fixture(scope="module")
def site(street, tmp_path_factory):
    return Site(street, tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def api(site):
    return site.get("openapi.json")


def resolved(api, node):
    """Returns a node of the file, merged with the one that it refers to."""
    if "$ref" not in node:
        return node
    _, _, kind, name = node["$ref"].split("/")
    base = resolved(api, api["components"][kind][name])
    merged = base | {key: value for key, value in node.items() if key != "$ref"}
    return (
        merged | {"properties": base["properties"] | merged["properties"]} if "properties" in base else merged
    )


def paths_of(rule):
    """Yields a Flask rule as OpenAPI writes it, once for each of its fixed choices."""
    parts = re.split(r"<any\((.*?)\):\w+>", rule.removeprefix(PREFIX))
    for chosen in product(*(part.split(", ") if at % 2 else [part] for at, part in enumerate(parts))):
        yield re.sub(r"<(?:int:)?(\w+)>", r"{\1}", "".join(chosen))


def assert_described(api, schema, value, place):
    """Asserts that an object has exactly the fields that its schema lists, at every depth that lists any."""
    schema = resolved(api, resolved(api, schema).get("oneOf", [schema])[0])
    if isinstance(value, dict) and "properties" in schema:
        assert value.keys() - schema["properties"].keys() == set(), f"{place} has undescribed fields"
        assert schema["properties"].keys() - value.keys() <= {"previous"}, f"{place} lacks fields"
        for name, inner in value.items():
            assert_described(api, schema["properties"][name], inner, f"{place}.{name}")
    for inner in value if isinstance(value, list) and "items" in schema else ():
        assert_described(api, schema["items"], inner, place)


def ask(api, site, path, body=None, status=200, **values):
    """Makes a request, and checks both it and its answer against the file."""
    method = "get" if body is None else "post"
    operation = api["paths"][path][method]
    response = site.client.open(PREFIX + path.format(**values), method=method, json=body)
    assert response.status_code == status, response.text
    described = operation["responses"].get(str(status), operation["responses"]["default"])
    schema = resolved(api, described)["content"][response.mimetype]["schema"]
    answer = response.json if response.is_json else response.text
    checks = [(schema, answer)]
    checks += [(operation["requestBody"]["content"]["application/json"]["schema"], body)] if body else []
    for checked, value in checks:
        Draft202012Validator(checked | {"components": api["components"]}).validate(value)
    assert_described(api, schema, answer, path)
    return answer


def test_the_file_lists_exactly_the_routes(api, site):
    routes = {
        (path, method.lower())
        for rule in site.app.url_map.iter_rules()
        if rule.rule.startswith("/api/")
        for path in paths_of(rule.rule)
        for method in rule.methods - {"HEAD", "OPTIONS"}
    }
    assert {(path, method) for path, methods in api["paths"].items() for method in methods} == routes


def test_the_file_lists_exactly_the_parameters(api):
    for path, methods in api["paths"].items():
        (operation,) = methods.values()
        parameters = [resolved(api, each) for each in operation.get("parameters", ())]
        assert [each["name"] for each in parameters if each["in"] == "path"] == re.findall(r"{(\w+)}", path)
        expected = (*LISTS[path[1:]], "page", "per_page", "order") if path[1:] in LISTS else ()
        expected = ("from", "to", "timezone") if "/bill" in path else expected
        assert tuple(each["name"] for each in parameters if each["in"] == "query") == expected
    for schema in api["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)


def test_every_answer_of_a_households_day_fits_the_file(api, site, street):
    number = open_round(street)
    values = {"address": NEWCOMER.address, "number": number}
    proposals = "/accounts/{address}/proposals"
    bid = {
        "action": "bid",
        "round": number,
        "orders": [{"side": "buy", "period": 1, "kwh": "1", "price": "0.2"}],
    }
    ask(api, site, proposals, {"action": "join"}, 422, **values)
    for request in ({"action": "deposit", "amount": "5"}, {"action": "join"}, bid, bid):
        ask(api, site, "/relay", sign(ask(api, site, proposals, request, **values)["message"]))
    site.follower.step()
    assert ask(api, site, "/accounts/{address}/home", **values)["open_rounds"]
    ask(api, site, "/rounds/{number}", **values)
    ask(api, site, "/rounds/{number}", status=404, number=9)
    street.clear(number)
    street.run(day(0), estimated=True, rose={13: -20}, pv={13: 2})
    street.chain.wait_until(day(2))
    site.follower.step()
    for path, methods in api["paths"].items():
        if "get" in methods and path != "/networks/{name}":
            answer = ask(api, site, path, **values)
            assert path[1:] not in LISTS or path == "/findings" or answer["items"], path


def test_every_answer_about_an_eventful_history_fits_the_file(api, history, tmp_path):
    site = Site(SimpleNamespace(chain=history.ledger.chain, ledger=history.ledger), tmp_path)
    site.follower.step()
    listed = {name: ask(api, site, f"/{name}")["items"] for name in LISTS}
    phases = {ask(api, site, "/rounds/{number}", number=row["round"])["phase"] for row in listed["rounds"]}
    assert phases == {"open", "cleared", "settled", "cancelled"}


def test_a_network_and_a_finding_fit_the_file(api, tmp_path):
    planned = local(sell("a", 10, 5, bus=1), buy("b", 10, 9, bus=2), network=feeder())
    stage, result = stage_for(planned), market(planned.market).clear(planned)
    play(
        stage,
        planned,
        replace(result, fills=tuple(replace(fill, price_nano=9 * 10**9) for fill in result.fills)),
    )
    site = Site(SimpleNamespace(chain=stage.ledger.chain, ledger=stage.ledger), tmp_path)
    site.follower.step()
    assert ask(api, site, "/findings")["items"]
    name = ask(api, site, "/rounds/{number}", number=1)["network"]
    buses = ask(api, site, "/networks/{name}", name=name)["buses"]
    bid = ask(api, site, "/accounts/{address}/bids/{number}", address=stage.keys["b"].address, number=1)
    assert (bid["bus_index"], buses[bid["bus_index"]]["name"]) == (2, "3")
