"""The JSON Schema of scenario files. `python -m te_chain.scenarios.schema` prints it."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from te_chain.markets import MARKETS
from te_chain.scenarios import market_module
from te_chain.scenarios.community_settings import COMMUNITY_MARKETS, CommunitySettings

# A community's keys include those of the double auction's agents, so its branch serves both.
_COMMUNITY_SIGNS = [
    {"required": ["agents"], "properties": {"agents": {"type": "array"}}},
    {"required": ["homes"]},
    {"required": ["profiles"], "properties": {"profiles": {"const": "simbench"}}},
]


class _AsWritten(GenerateJsonSchema):
    def str_schema(self, schema: Any) -> dict[str, Any]:
        """A name such as a bus's may be written as a bare number."""
        return {**super().str_schema(schema), "type": ["string", "number"]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def scenario_schema() -> dict[str, Any]:
    """Returns a schema with a branch for communities, and otherwise one for each market."""
    models = {market: market_module(market).Settings for market in MARKETS}
    references, definitions = models_json_schema(
        [(model, "validation") for model in (*models.values(), CommunitySettings)],
        schema_generator=_AsWritten,
    )
    stack = {"type": "array", "minItems": 1, "items": {"enum": list(COMMUNITY_MARKETS)}}
    definitions["$defs"]["CommunitySettings"]["properties"]["market"]["type"] = ["string", "array"]
    return {
        "$schema": GenerateJsonSchema.schema_dialect,
        "title": "te-chain scenario, format 1",
        "type": "object",
        "required": ["market"],
        "properties": {"market": {"anyOf": [{"enum": list(MARKETS)}, stack]}},
        "if": {"anyOf": _COMMUNITY_SIGNS},
        "then": references[CommunitySettings, "validation"],
        "else": {
            "allOf": [
                {"if": {"properties": {"market": {"const": market}}}, "then": references[model, "validation"]}
                for market, model in models.items()
            ]
        },
        **definitions,
    }


if __name__ == "__main__":
    print(json.dumps(scenario_schema(), indent=1))
