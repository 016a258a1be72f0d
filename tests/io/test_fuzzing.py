import sys

import pytest

from tests.helpers import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize(
    "fuzzer", ["cfl_header", "mask_text", "axes_option", "assembly", "twix_bytes", "bruker_parameters", "philips_list"]
)
def test_under_a_cap_on_memory_and_time(fuzzer):
    run_python(f"from tests.fuzzing import fuzz; fuzz({fuzzer!r}, 300)", OPENBLAS_NUM_THREADS=1)
