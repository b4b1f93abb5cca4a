import pytest

from tests.qosd.operator.premises import Premises


@pytest.fixture
def premises(tmp_path):
    with Premises(tmp_path) as made:
        yield made
        made.check_logs()
