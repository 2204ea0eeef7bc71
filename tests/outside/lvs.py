"""Compiles each schema in cases.json to N.tlv, and prints python-ndn's verdict on each chain of names."""

import json
from itertools import pairwise
from pathlib import Path

from ndn.app_support.light_versec import DEFAULT_USER_FNS, Checker, SemanticError, compile_lvs
from ndn.encoding import FormalName, Name


def verdicts(number: int, schema: str, chains: list[list[FormalName]]) -> list[bool] | None:
    try:
        checker = Checker(compile_lvs(schema), DEFAULT_USER_FNS)
    except SemanticError:
        return None
    Path(f"{number}.tlv").write_bytes(checker.save())
    return [all(checker.check(name, signer) for name, signer in pairwise(chain)) for chain in chains]


def main() -> None:
    cases = json.loads(Path("cases.json").read_text())
    chains = [[Name.from_str(name) for name in chain] for chain in cases["chains"]]
    print(json.dumps([verdicts(number, schema, chains) for number, schema in enumerate(cases["schemas"])]))


main()
