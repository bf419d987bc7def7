import pytest
from psims.controlled_vocabulary import controlled_vocabulary


@pytest.fixture(scope="session")
def vocabulary():
    """psims's bundled vocabulary. Without this, it and pyteomics try to download theirs."""
    controlled_vocabulary.obo_cache.use_remote = False
    return controlled_vocabulary.load_psims()
