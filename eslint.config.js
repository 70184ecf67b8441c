import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';
import { importDirection } from './scripts/import-direction.js';

export default [
  { ignores: ['dist', '.mutation', '**/node_modules'] },
  js.configs.recommended,
  ...typescript.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['lib/**/*.ts', 'middleware/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { keepfresh: { rules: { 'import-direction': importDirection } } },
    rules: {
      'keepfresh/import-direction': 'error',
      '@typescript-eslint/consistent-type-imports': 'error',
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/no-floating-promises': 'error',
      'no-nested-ternary': 'error',
      'no-restricted-syntax': [
        'error',
        { selector: 'Program > VariableDeclaration[kind!="const"]', message: 'No module-level mutable state.' },
        {
          selector: ':not(ExpressionStatement, ArrowFunctionExpression, ForStatement) > AssignmentExpression',
          message: 'Make the assignment a statement of its own.',
        },
        {
          selector: 'AssignmentExpression[left.type="MemberExpression"] > :function',
          message:
            'V8 puts a function literal that is assigned to a property straight into the old heap, where it keeps ' +
            'its request alive until a full collection. Give it a name first.',
        },
      ],
    },
  },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
];
