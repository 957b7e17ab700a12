"""XML: a parser that nothing in a document can harm, and DATEX II."""
