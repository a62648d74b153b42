"""Install packages from conda-forge, with no conda: conda-install.py PREFIX CACHE SPEC ..."""

import asyncio
import os
import sys
from pathlib import Path

from rattler import Gateway, VirtualPackage, install, solve


async def create(prefix: str, cache: str, *specs: str) -> None:
    gateway = Gateway(cache_dir=Path(cache, "index"))
    host = VirtualPackage.detect()
    records = await solve(["conda-forge"], specs, gateway=gateway, virtual_packages=host)
    print(*sorted(record.file_name for record in records), sep="\n", flush=True)
    await install(records, prefix, cache_dir=Path(cache, "packages"), show_progress=False)


asyncio.run(create(*sys.argv[1:]))
os._exit(0)  # Rattler's threads can crash an interpreter that is shutting down.
