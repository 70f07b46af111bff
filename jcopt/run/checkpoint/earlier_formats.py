"""Makes a call the one that wrote a checkpoint of format 1 or 2, where defaults have changed since."""

import dataclasses
import os

from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.problem import with_functions
from jcopt.run.arguments import read_rules
from jcopt.run.call import Call
from jcopt.run.checkpoint.file import stored_header
from jcopt.run.checkpoint.validation import RULES
from jcopt.run.prepared_call import PreparedCall


def as_checkpointed(call: Call, path: str | os.PathLike[str]) -> Call:
    call = dataclasses.replace(call, prepared=PreparedCall())  # the file may differ from call to call
    header = stored_header(path)
    if header and header.get("sorts_keys", True):  # they hold a dict of constraints in sorted order
        problem = with_functions(call.problem.replace(), sorts_keys=True)
        call = dataclasses.replace(call, problem=problem, jobs=call.jobs.of(problem))
    if header and call.rule_arguments.budget is None:  # format 1 made no room for Hessians, and its budget stays
        rules = read_rules(call.problem, call.algorithm, call.dtype, call.rule_arguments)
        if header.get("identity", {}).get(RULES) == fingerprint(rules):
            call = dataclasses.replace(call, rules=rules)
    return call
