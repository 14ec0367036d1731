"""From a source and options to a study, and the notes that preparing it gives."""

from ._arguments import file_format, groups_in, names_in, study_options
from ._studies import favourable_outcomes, is_built_in, name_of, study_of
from ._terms import TERMS, Terms, Wording, suits_published_method
