experiment: tests.validation.thousand:Thousand
