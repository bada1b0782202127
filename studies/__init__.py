"""Long studies, off line. It imports `advisors` and the layers below."""
