"""Runs the toy workflow for `toys.command`. Like many a user's script, it has no main guard."""

import json
import sys

from hcica_nipype.engine.warm import warm_up

toy, settings = json.loads(sys.argv[1])
if "plugin" not in settings:
    warm_up()
network = []
LOOKUPS = ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr", "socket.getnameinfo")


def watch_network(event, arguments):
    if event in LOOKUPS or (event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple)):
        network.append(event)


def report():
    import toys

    from hcica_nipype.engine.run import run_workflow
    from hcica_nipype.errors import InputError, RunError

    try:
        summary = run_workflow(toys.toy_workflow(**toy), **settings)
    except (InputError, RunError) as error:
        return {type(error).__name__: error.args}
    if summary.submitted:
        return {"submitted": summary.submitted}
    return {
        "total": toys.total(summary),
        "ran": sorted(summary.ran),
        "jobs": {name: toys.outputs(summary, name).seen["job"] for name in ("sub0", "total")},
        "network": network,
    }


sys.addaudithook(watch_network)
try:
    print(json.dumps(report()))
except KeyboardInterrupt:
    sys.exit(130)
