import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["public/built"] },
  js.configs.recommended,
  { files: ["server/*.js"], languageOptions: { globals: globals.node } },
  {
    files: ["**/*.{js,jsx}"],
    ignores: ["server/*.js"],
    languageOptions: { globals: globals.browser, parserOptions: { ecmaFeatures: { jsx: true } } },
  },
];
