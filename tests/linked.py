"""Posteriors with any link, without the cost of sampling a latent field."""


def with_link(post, link):
    """A Gaussian posterior, whose surface is to be read as a linear predictor."""
    return post.assign_attrs(link=link)
