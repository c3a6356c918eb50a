import matplotlib.image
import pytest

from kustream.formats.product import Product
from kustream.reports.quicklook import write_quicklook

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("profiles", "coloured"), [(None, True), (1, True), (0, False)])
def test_a_picture_is_drawn_for_any_number_of_profiles(product, profiles, coloured, tmp_path):
    variables = {name: values[:profiles] for name, values in product.variables.items()}
    write_quicklook(Product(variables, product.attributes | {"granule": r"$\broken{$"}), tmp_path / "look.png")
    image = matplotlib.image.imread(tmp_path / "look.png")
    assert ((image[..., 0] != image[..., 2]).mean() > 0.01) == coloured
