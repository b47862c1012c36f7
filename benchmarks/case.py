"""Run one case in this process and print its figures: case.py module.function '{"n": 4}'."""

import importlib
import json
import os
import resource
import sys

if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    figures = getattr(importlib.import_module(module), function)(**json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    if os.environ.get("PMI_RANK", "0") == "0":
        print(json.dumps(figures | {"bytes": peak}), flush=True)
