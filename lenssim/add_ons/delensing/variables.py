"""What a store holds of the template before a sky is drawn."""

from lenssim.campaign.variables import Always, StoredArrays


class TemplateTheory(StoredArrays):
    """The spectra that theory expects of a campaign's template. Those of the whole sky are there only with one."""

    cl_template_expected = Always(("ell_template",), "expected cl_template", "uK2")
    cl_template_cross_expected = Always(("ell_template",), "expected cl_template_cross", "uK2")
    cl_whole_template_expected = Always(("ell_template",), "expected cl_whole_template", "uK2")
    cl_whole_template_cross_expected = Always(("ell_template",), "expected cl_whole_template_cross", "uK2")
    template_allowance = Always(("ell_template",), "error of theory in the template's power that is judged", "uK2")
    template_cross_allowance = Always(("ell_template",), "the same for its spectrum with B", "uK2")
    cl_lensing_b = Always(("ell_template",), "power of the lensing B modes, as the mask and any cut leave it", "uK2")
    template_own_share = Always(("ell_template",), "share of the observed B in the template, lensing aside")
