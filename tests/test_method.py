"""The Algorithm 2 that docs/method.md shows is the code of `fastcp.array_api`."""

import inspect
import re
from pathlib import Path

from fastcp.array_api import _algorithm

PAGE = Path(__file__).parent.parent / "docs" / "method.md"


def test_the_page_shows_the_source_as_it_is():
    (block,) = re.findall(r"```py\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    names = re.findall(r"^def (\w+)", block, re.M)
    assert names[0] == "all_modes"
    assert block == "\n\n".join(inspect.getsource(getattr(_algorithm, name)) for name in names)
