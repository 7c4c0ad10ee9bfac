import pytest


@pytest.fixture
def write(tmp_path):
    """Save lines, text or bytes, and give the path."""

    def save(content, name="prices.csv"):
        if isinstance(content, list):
            content = "".join(f"{line}\n" for line in content)
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
